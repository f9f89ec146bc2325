"""Encodes new rows with the preprocessing that a run saved."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedepo.arrays import Array
from fedepo.data.tables.cells import Cells
from fedepo.data.tables.encoding import Columns
from fedepo.data.tables.formats import read_cells
from fedepo.data.tables.reading import NoSheetError, Reading, key_of
from fedepo.data.tables.typed import read_frame
from fedepo.data.tables.values import Column
from fedepo.errors import InputError


def read_file(file: Path, saved: Mapping[str, Any]) -> Cells:
    """A file that has the features. It need not have the training file's worksheet, or lack its
    header; and if it does lack that, it may also lack the `roles`: label, client and groups."""
    reading, wanted = Reading(**saved["reading"]), _wanted(saved)
    headers: list[tuple[str, ...] | None] = [None]
    if reading.header:
        roles = [key_of(name) for name in saved.get("roles", ())]
        roles = [key for key in roles if key not in map(key_of, wanted)]
        headers += [
            tuple(name for name in reading.header if key_of(name) not in roles[:absent])
            for absent in range(len(roles) + 1)
        ]
    errors = {}
    for header in headers:
        try:
            cells = _read(file, list(wanted), replace(reading, header=header))
            cells.positions(wanted)
            return cells
        except InputError as error:
            errors[header] = error
    raise errors[reading.header]


def _read(file: Path, wanted: Sequence[str], reading: Reading) -> Cells:
    try:
        return read_cells(file, wanted, reading)
    except NoSheetError:
        return read_cells(file, wanted, replace(reading, sheet=None))


def _wanted(saved: Mapping[str, Any]) -> dict[str, str]:
    return {each["name"]: "a feature of the model" for each in saved["columns"]}


def encode_rows(rows: Any, saved: Mapping[str, Any], dtype: str) -> tuple[Array, Sequence[str]]:
    """The inputs for a file or a data frame, and notes on what was imputed."""
    fitted, reading = saved["columns"], Reading(**saved["reading"])
    if isinstance(rows, str | os.PathLike):
        cells = read_file(Path(rows), saved)
    elif isinstance(rows, Cells):
        cells = rows
    elif hasattr(rows, "columns") and hasattr(rows, "index"):
        cells = read_frame(rows, reading)
    else:
        raise InputError(
            f"rows should be a file or a pandas data frame, but is a {type(rows).__name__}."
        )
    cells, values = cells.select(_wanted(saved)), {}
    for position, each in enumerate(fitted):
        column = Column(cells, position, reading)
        values[each["name"]] = column.names() if "categories" in each else column.numbers()
    inputs, notes = Columns(values).apply(fitted, np.arange(len(cells)), dtype)
    return inputs, [*cells.notes, *notes]
