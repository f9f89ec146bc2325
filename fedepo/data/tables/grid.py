"""Finds the table in the rows of a text file or a worksheet: below any title, with a header."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedepo.data.limits import LIMITS, within
from fedepo.data.tables.cells import Cells, Origin, Row
from fedepo.data.tables.notation import NUMBER, TOTAL
from fedepo.data.tables.reading import key_of, tidy
from fedepo.errors import InputError

HEAD_ROWS = 200
_BATCH_CELLS = 200_000
_FOOTNOTES = 50


class Layout(NamedTuple):
    """A guess at where the table is. Of two guesses the greater is the better."""

    #: How many of the wanted names the header has.
    matches: int
    #: The share of the rows that have the table's width, or 0 if that is one cell.
    regularity: float
    width: int
    #: How many of the rows that are not blank come before the data.
    skip: int
    names: Sequence[str]
    #: Whether the names are those of the last skipped row, or else of `data.header`.
    headed: bool = True


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not blank."""
    return (row for row in rows if any(map(str.strip, row[1])))


def head_of(rows: Iterable[Row]) -> list[Row]:
    """Enough rows to tell the layout from."""
    return list(islice(rows, HEAD_ROWS))


def layout_of(head: Sequence[Row], wanted: Iterable[str], header: Sequence[str] | None) -> Layout:
    """The header is the first of the wide rows that have the most of the wanted names."""
    if not head:
        return Layout(0, 0, 0, 0, header or [])
    keys = {key_of(name) for name in wanted}
    rows = [cells for _, cells in head]
    matches, headed = 0, header is None
    if header is not None:  # above a table of three columns, a row of one cell is a title
        skip = next((k for k, cells in enumerate(rows) if len(cells) > 1 or len(header) < 3), 0)
    else:
        counts = [sum(map(bool, map(str.strip, cells))) for cells in rows]
        usual = sorted(counts)[len(counts) // 2]
        wide = [place for place, count in enumerate(counts) if 2 * count > usual]
        found = {place: len(keys.intersection(map(key_of, rows[place]))) for place in wide[:50]}
        best = max(found, key=found.__getitem__)
        matches, skip, header = found[best], best + 1, [tidy(cell) for cell in rows[best]]
    widths = Counter(map(len, rows[skip:] or rows[-1:]))
    width = widths.most_common(1)[0][0]
    # A delimiter at the end of only the header, or of only the other rows, is harmless.
    named = max(place for place, name in enumerate([*header, ""], 1) if name or place == 1)
    padded = width > len(header) and not any(
        cell.strip()
        for cells in rows[skip:]
        if len(cells) == width
        for cell in cells[len(header) :]
    )
    if not (padded or named <= width <= len(header)):
        width = len(header)
    regularity = widths[width] / widths.total() if width > 1 else 0
    return Layout(matches, regularity, width, skip, [*header, *[""] * width][:width], headed)


def cells_of(rows: Iterable[Row], layout: Layout, origin: Origin) -> Cells:
    """The table in rows that are not blank."""
    within("columns", layout.width, origin.name, "Is the table transposed?")
    width, lines = layout.width, array("q")
    batches: list[pa.Array] = []
    batch: list[str] = []
    for line, cells in islice(rows, layout.skip, None):
        if len(cells) != width:
            raise InputError(
                f"{origin.name}, {origin.unit} {line}: the table has {width} columns, but this row "
                f"has {len(cells)}. "
                + (
                    "data.header should name each column."
                    if not (layout.headed or lines)
                    else "Put quotes around a value that holds the delimiter."
                    if len(cells) > width
                    else "Complete the row, or delete it if it is no data."
                )
            )
        lines.append(line)
        batch += cells
        if len(batch) >= max(_BATCH_CELLS, 100 * width):
            batches.append(_by_column(batch, width))
            batch = []
            if len(lines) > LIMITS["rows"]:
                break
    within("rows", len(lines), origin.name, "Use a sample of them.")
    if not lines:
        raise InputError(f"{origin.name} has no rows of data.")
    batches.append(_by_column(batch, width))
    columns = [
        pa.chunked_array(
            each.slice(place * (len(each) // width), len(each) // width) for each in batches
        )
        for place in range(width)
    ]
    table = Cells(layout.names, columns, [origin], np.zeros(len(lines), int), np.array(lines))
    table = _without_furniture(table, columns, layout.skip - layout.headed)
    return replace(table, headless=layout.headed and _named_by_data(table))


def below_header(rows: Iterable[Row], layout: Layout) -> tuple[Sequence[str], Iterator[Row]]:
    """See `Cells.as_written`."""
    rest, header = iter(rows), layout.names
    for _, cells in islice(filled(rest), layout.skip):
        header = cells if layout.headed else header
    return header, rest


def _named_by_data(table: Cells) -> bool:
    """Whether a name is a number, or is also a value of its column."""
    return any(
        any(re.match(pattern, name) for pattern in NUMBER.values())
        or (column is not None and name in column[:HEAD_ROWS].to_pylist())
        for name, column in islice(zip(table.names, table.columns, strict=True), 50)
    )


def _by_column(cells: list[str], width: int) -> pa.Array:
    order = np.arange(len(cells)).reshape(-1, width).T.ravel()
    return pc.utf8_trim_whitespace(pa.array(cells, pa.string()).take(order))


def _without_furniture(table: Cells, columns: Sequence[pa.ChunkedArray], titles: int) -> Cells:
    """Leave out columns with no name and repeats of the header, and refuse a row of totals."""
    origin, notes = table.origins[0], []
    if titles > 0:
        notes.append(f"{origin.name}: {origin.unit}s above the header left out: {titles}.")
    named = [(name, column) for name, column in zip(table.names, columns, strict=True) if name]
    for place, (name, column) in enumerate(zip(table.names, columns, strict=True), 1):
        if not name and pc.any(pc.not_equal(column, "")).as_py():
            notes.append(f"{origin.name}: column {place} has no name, and is left out.")
    repeats = np.arange(len(table))
    for name, column in named:
        if len(repeats):
            # Files that were joined may each have brought a byte-order mark.
            same = pc.equal(
                pc.utf8_lower(pc.utf8_trim(column.take(repeats), "\ufeff")), name.lower()
            )
            repeats = repeats[same.to_numpy()]
    if len(repeats):
        notes.append(f"{origin.name}: repeats of the header left out: {len(repeats):,}.")
    _refuse_totals(table, named)
    names, kept = [name for name, _ in named], [column for _, column in named]
    cleared = Cells(names, kept, [origin], table.files, table.lines, notes)
    return cleared.take(np.delete(np.arange(len(table)), repeats))


def _refuse_totals(table: Cells, named: Sequence[tuple[str, pa.ChunkedArray]]) -> None:
    """They stand last, or above footnotes, which fill one cell each."""
    for row in range(len(table) - 1, max(1, len(table) - _FOOTNOTES), -1):
        written = [(name, column) for name, column in named if column[row].as_py()]
        for name, column in written[:1]:
            word = column[row].as_py()
            if TOTAL.fullmatch(word) and pc.index(column, word).as_py() == row:
                raise InputError(
                    f'{table.place(row, name)}: "{word}" marks a row of totals. Delete that row.'
                )
        if len(written) > 1:
            return
