"""Reads CSV and TSV, finding the encoding, the delimiter and the decimal mark from the content."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from fedepo.data.tables.cells import Cells, Origin, Row
from fedepo.data.tables.grid import Layout, below_header, cells_of, filled, head_of, layout_of
from fedepo.data.tables.notation import marks_shown
from fedepo.data.tables.reading import Reading
from fedepo.data.text import WINDOWS, encoding_of
from fedepo.errors import InputError

_DELIMITERS = ",;\t|"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]*', re.IGNORECASE)


def read_delimited(content: bytes, name: str, wanted: Sequence[str], reading: Reading) -> Cells:
    """`wanted` are names that the header should have."""
    encoding = encoding_of(content, name, reading.encoding)
    declared = _DECLARATION.fullmatch(_lines(content, encoding).readline())

    def rows(delimiter: str, strict: bool) -> Iterator[Row]:
        found = filled(_rows(_lines(content, encoding), delimiter, strict, name))
        return (row for row in found if row[0] > 1) if declared else found

    guesses: list[tuple[Layout, str, list[Row]]] = []
    sample = content[: 2**16].decode(encoding, "ignore")
    for delimiter in declared[1] if declared else [d for d in _DELIMITERS if d in sample] or ",":
        head: list[Row] = []
        with suppress(InputError):  # the wrong delimiter can leave a quote open
            head = head_of(rows(delimiter, strict=False))
        guesses.append((layout_of(head, wanted, reading.header), delimiter, head))
    layout, delimiter, head = max(guesses, key=lambda guess: guess[0][:3])
    if not head:
        head_of(rows(delimiter, strict=True))  # raises what was suppressed
        raise InputError(f"{name} is empty.")
    shown = marks_shown(cell for _, cells in head[layout.skip :] for cell in cells)
    cells = cells_of(rows(delimiter, strict=True), layout, Origin(name, _marks(delimiter, shown)))

    def untrimmed() -> Iterator[Row]:
        lines = _lines(content, encoding).readlines()
        for line, read in islice(_rows(iter(lines), delimiter, True, name), bool(declared), None):
            rest = (lines[index] for index in range(line - 1, len(lines)))
            exact = read
            with suppress(csv.Error):
                exact = next(csv.reader(rest, delimiter=delimiter))
            same = list(map(str.strip, exact)) == list(map(str.strip, read))
            if len(read) > 1 or lines[line - 1].strip():  # an empty line is no row
                yield line, exact if same else read

    cells = replace(cells, as_written=lambda: below_header(untrimmed(), layout))
    if encoding == WINDOWS and reading.encoding is None:
        note = (
            f"{name} is not UTF-8, and was read as Windows-1252. If it is not, set data.encoding."
        )
        return replace(cells, notes=[note, *cells.notes])
    return cells


def _marks(delimiter: str, shown: set[str]) -> tuple[str, str]:
    """See `Origin.marks`. A mark counts as one of thousands only in its usual kind of file."""
    if shown == {","}:
        return "," if delimiter == ";" else "", ","
    if shown == {"."}:
        return ".", "." if delimiter == "," else ""
    return "." if delimiter == "," or not (shown or delimiter == ";") else "", ""


def _lines(content: bytes, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), encoding, newline="")


def _rows(lines: Iterator[str], delimiter: str, strict: bool, name: str) -> Iterator[Row]:
    # Being strict catches a quote that is never closed, but would refuse a space after one.
    padding = re.compile(f'" +(?={re.escape(delimiter)}|\r?$)')
    unpadded = (padding.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line + 1 and strict:
                _check_span(cells, delimiter)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {line}: a quote is out of place or never closed ({error}). "
            'Put the whole value in quotes, and write a quote inside it as "".'
        ) from None


def _check_span(cells: list[str], delimiter: str) -> None:
    """Two stray quotes make one valid cell of all the rows between them."""
    for cell in cells:
        inner = cell.splitlines()[1:-1]
        if inner and {line.count(delimiter) for line in inner} == {len(cells) - 1} != {0}:
            raise csv.Error("it encloses whole rows")
