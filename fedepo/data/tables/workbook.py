"""Reads a worksheet of an xlsx file."""

import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import openpyxl

from fedepo.data.tables.cells import Cells, Origin, Row
from fedepo.data.tables.grid import Layout, below_header, cells_of, filled, head_of, layout_of
from fedepo.data.tables.reading import NoSheetError, Reading, key_of
from fedepo.errors import InputError, listing, suggest


def read_workbook(content: bytes, name: str, wanted: Sequence[str], reading: Reading) -> Cells:
    """The sheet that `reading` names, or else the one whose header has the `wanted` names."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other things unread
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet, layout = _chosen(book.worksheets, name, wanted, reading)
            rows = _padded(_rows(sheet, reading), layout.width, cut=reading.header is None)
            cells = cells_of(rows, layout, Origin(name, unit="row"))
            return replace(cells, as_written=lambda: below_header(_all_rows(sheet), layout))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def _chosen(
    sheets: Sequence[Any], name: str, wanted: Sequence[str], reading: Reading
) -> tuple[Any, Layout]:
    if reading.sheet is not None:
        titles = [sheet.title for sheet in sheets]
        sheets = [sheet for sheet in sheets if key_of(sheet.title) == key_of(reading.sheet)]
        if not sheets:
            raise NoSheetError(
                f'{name}: no sheet "{reading.sheet}" (data.sheet). {suggest(reading.sheet, titles)}'
            )
    layouts = {}
    for sheet in sheets:
        if head := head_of(_rows(sheet, reading)):
            width = max(len(cells) for _, cells in head)
            layouts[sheet] = layout_of(list(_padded(iter(head), width)), wanted, reading.header)
    if not layouts:
        raise InputError(f"{name} is empty.")
    most = max(layout.matches for layout in layouts.values())
    best = [sheet for sheet, layout in layouts.items() if layout.matches == most]
    if len(best) > 1 and (most or reading.header):
        raise InputError(
            f"{name}: each of the sheets {listing([sheet.title for sheet in best])} could be the "
            "table. Name one in data.sheet."
        )
    chosen = max(best, key=lambda sheet: layouts[sheet].width)
    return chosen, layouts[chosen]


def _rows(sheet: Any, reading: Reading) -> Iterator[Row]:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", reading.decimal or ".")
        return "" if value is None else str(value)

    sheet.reset_dimensions()  # some programs store a wrong size, which would cut rows off
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    for line, cells in filled((line, list(map(text, values))) for line, values in rows):
        while not cells[-1]:
            cells.pop()
        yield line, cells


def _all_rows(sheet: Any) -> Iterator[Row]:
    """With the blank rows, except those after the table."""
    with warnings.catch_warnings(action="ignore"):
        rows = dict(_rows(sheet, Reading()))
    return ((line, rows.get(line, [])) for line in range(1, max(rows) + 1))


def _padded(rows: Iterator[Row], width: int, cut: bool = True) -> Iterator[Row]:
    """A cell beyond the header is in no column, so it cannot have shifted the others."""
    end = width if cut else None
    return ((line, (cells + [""] * (width - len(cells)))[:end]) for line, cells in rows)
