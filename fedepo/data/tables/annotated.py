"""Writes a table again as CSV, with more columns."""

import csv
import io
import warnings
from collections.abc import Mapping, Sequence
from itertools import chain, count

from fedepo.data.tables.cells import Cells
from fedepo.data.tables.reading import key_of
from fedepo.errors import listing


def annotated_csv(cells: Cells, added: Mapping[str, Sequence[str]]) -> str:
    """The file's own cells, and then those of `added`, which has one for each row of `cells`.

    A blank row keeps its place, and stays blank.
    """
    assert cells.as_written is not None
    header, written = cells.as_written()
    more = dict(zip(cells.lines.tolist(), zip(*added.values(), strict=True), strict=True))
    blank = ("",) * len(added)
    rows = [(header, tuple(_free_names(list(added), header)))] + [
        (row, more.get(line, blank))
        for line, row in written
        if line in more or not "".join(row).strip()
    ]
    width = max(len(row) for row, _ in rows)
    while not any(len(row) >= width and row[width - 1] for row, _ in rows):
        width -= 1
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [*row[:width], *[""] * (width - len(row)), *new] for row, new in rows
    )
    return text.getvalue()


def _free_names(names: Sequence[str], header: Sequence[str]) -> list[str]:
    taken = set(map(key_of, header))
    suffixes = chain([""], (f"_{number}" for number in count(2)))
    suffix = next(s for s in suffixes if taken.isdisjoint(key_of(name + s) for name in names))
    if suffix:
        warnings.warn(
            f"the table already has {listing([name for name in names if key_of(name) in taken])}, "
            f'so the new columns end in "{suffix}", as in "{names[0]}{suffix}".',
            stacklevel=2,
        )
    return [name + suffix for name in names]
