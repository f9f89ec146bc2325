"""Reads a table of text, finding its encoding, delimiter and decimal mark from the content."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from fedepo.data.limits import LIMITS, TooLargeError, within
from fedepo.data.tables.aligned import aligned_rows, without_rules
from fedepo.data.tables.cells import Cells, Origin, Row
from fedepo.data.tables.grid import (
    HEAD_ROWS,
    Layout,
    below_header,
    cells_of,
    filled,
    head_of,
    layout_of,
)
from fedepo.data.tables.notation import marks_shown
from fedepo.data.tables.reading import Reading
from fedepo.data.text import WINDOWS, encoding_of
from fedepo.errors import InputError

_DELIMITERS = ",;\t|"
_QUOTED = re.compile('"[^"]*"')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*[\r\n]*', re.IGNORECASE)


def read_delimited(content: bytes, name: str, wanted: Sequence[str], reading: Reading) -> Cells:
    """`wanted` are names that the header should have."""
    if least_rows(content) > LIMITS["rows"]:
        within("rows", least_rows(content) + HEAD_ROWS - 1, name, "Use a sample of them.")
    encoding = encoding_of(content, name, reading.encoding)
    declared = _DECLARATION.fullmatch(_lines(content, encoding).readline())

    aligned = None
    too_wide = []

    def rows(delimiter: str, strict: bool) -> Iterator[Row]:
        if aligned and delimiter == " ":
            return filled(aligned())
        found = filled(_rows(_lines(content, encoding), delimiter, strict, name))
        return (row for row in found if row[0] > 1) if declared else found

    def guess(delimiter: str) -> tuple[Layout, str, list[Row]]:
        head: list[Row] = []
        with suppress(InputError):  # the wrong delimiter can leave a quote open
            try:
                head = head_of(rows(delimiter, strict=False))
            except TooLargeError as error:
                too_wide.append(error)
        return layout_of(head, wanted, reading.header), delimiter, head

    sample = content[: 2**16].decode(encoding, "ignore")
    delimiters = declared[1] if declared else [d for d in _DELIMITERS if d in sample] or ","
    layout, delimiter, head = max(map(guess, delimiters), key=lambda each: each[0][:3])
    # Any text has spaces, so they are the last resort.
    if not (declared or too_wide or (layout.regularity and (layout.matches or reading.header))):
        spaced = guess(" ")
        if spaced[2]:
            start = spaced[2][spaced[0].skip - spaced[0].headed][0]
            aligned = aligned_rows(lambda: _lines(content, encoding), start, reading.header)
            spaced = guess(" ") if aligned else spaced
        if spaced[0][:2] > layout[:2] and (spaced[0].regularity > 0.5 or spaced[0].matches):
            layout, delimiter, head = spaced
    if too_wide and not (layout.matches or layout.regularity):
        raise too_wide[0]
    if not head:
        head_of(rows(delimiter, strict=True))  # raises what was suppressed
        raise InputError(f"{name} is empty.")
    shown = marks_shown(cell for _, cells in head[layout.skip :] for cell in cells)
    cells = cells_of(rows(delimiter, strict=True), layout, Origin(name, _marks(delimiter, shown)))

    def untrimmed() -> Iterator[Row]:
        if delimiter == " " and not declared:  # the spaces are no part of the cells
            yield from rows(delimiter, strict=True)
            return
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


def least_rows(content: bytes) -> int:
    """The lines, less room for titles. Counting them takes no time, and parsing them minutes."""
    return max(content.count(b"\n"), content.count(b"\r"), HEAD_ROWS) - HEAD_ROWS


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
    if delimiter in "| ":
        lines = without_rules(lines)
    if delimiter == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    lines = (_narrow(line, delimiter, name) if len(line) > 2**16 else line for line in lines)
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
        if "field limit" in str(error):
            raise InputError(
                f"{name}, line {line}: a cell has over {csv.field_size_limit():,} characters. "
                "Look for a quote that is never closed, or shorten the cell."
            ) from None
        raise InputError(
            f"{name}, line {line}: a quote is out of place or never closed ({error}). "
            'Put the whole value in quotes, and write a quote inside it as "".'
        ) from None


def _narrow(line: str, delimiter: str, name: str) -> str:
    """A long line, unless it has far too many cells to be worth splitting."""
    unquoted = _QUOTED.sub("x", line).rstrip(f"{delimiter}\r\n")
    count = len(unquoted.split()) if delimiter == " " else unquoted.count(delimiter) + 1
    within("columns", count, name, "Is the table transposed?")
    return line


def _check_span(cells: list[str], delimiter: str) -> None:
    """Two stray quotes make one valid cell of all the rows between them."""
    for cell in cells:
        inner = cell.splitlines()[1:-1]
        if inner and {line.count(delimiter) for line in inner} == {len(cells) - 1} != {0}:
            raise csv.Error("it encloses whole rows")
