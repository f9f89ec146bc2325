"""Encodes new rows with the preprocessing that a run saved."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedepo.arrays import Array
from fedepo.data.tables.encoding import Columns
from fedepo.data.tables.formats import read_cells
from fedepo.data.tables.reading import Reading
from fedepo.data.tables.typed import read_frame
from fedepo.data.tables.values import Column
from fedepo.errors import InputError


def encode_rows(rows: Any, saved: Mapping[str, Any], dtype: str) -> tuple[Array, Sequence[str]]:
    """The inputs for a file or a data frame, and notes on what was imputed."""
    fitted, reading = saved["columns"], Reading(**saved["reading"])
    wanted = {each["name"]: "a feature of the model" for each in fitted}
    if isinstance(rows, str | os.PathLike):
        cells = read_cells(Path(rows), list(wanted), reading)
    elif hasattr(rows, "columns") and hasattr(rows, "index"):
        cells = read_frame(rows, reading)
    else:
        raise InputError(
            f"rows should be a file or a pandas data frame, but is a {type(rows).__name__}."
        )
    cells, values = cells.select(wanted), {}
    for position, each in enumerate(fitted):
        column = Column(cells, position, reading)
        values[each["name"]] = column.names() if "categories" in each else column.numbers()
    inputs, notes = Columns(values).apply(fitted, np.arange(len(cells)), dtype)
    return inputs, [*cells.notes, *notes]
