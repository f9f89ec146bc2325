"""Reads the tables whose columns have types of their own: Parquet files and data frames."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedepo.data.limits import room_for, within
from fedepo.data.tables.cells import Cells, Origin, Row
from fedepo.data.tables.reading import Reading, tidy
from fedepo.errors import InputError


def read_parquet(content: bytes, name: str, reading: Reading) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        within("rows", file.metadata.num_rows, name, "Use a sample of them.")
        within("columns", len(file.schema_arrow), name, "Is the table transposed?")
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        within("bytes", sum(each.total_byte_size for each in groups), name, "Use a sample of it.")
        values = file.metadata.num_rows * len(file.schema_arrow)
        room_for(values, "float64", name, "Use fewer rows or columns.")
        table = file.read()
        table.validate(full=True)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{name} is not a readable Parquet file ({error}). Save it again."
        ) from None
    # pandas stores an index that has no name as a column.
    table = table.drop_columns([n for n in table.column_names if n.startswith("__index_level_")])
    return _cells(table.column_names, table.columns, len(table), name, reading)


def parquet_rows(content: bytes) -> int:
    """From the footer alone. A damaged file has none, and reading it will say why."""
    from pyarrow import parquet

    with suppress(pa.ArrowException, OSError, UnicodeError):
        return int(parquet.read_metadata(pa.BufferReader(content)).num_rows)
    return 0


def read_frame(frame: Any, reading: Reading) -> Cells:
    """A pandas data frame."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = []
    for _, series in frame.items():
        try:
            column = pa.array(series)
        except pa.ArrowException:  # a mix of types, such as numbers and "?"
            column = pa.array(series.astype("string"))
        columns.append(
            column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
        )
    return _cells(list(map(str, frame.columns)), columns, len(frame), "the data frame", reading)


def _cells(
    names: Sequence[str], columns: Sequence[pa.ChunkedArray], rows: int, name: str, reading: Reading
) -> Cells:
    if not rows:
        raise InputError(f"{name} has no rows of data.")

    def as_written() -> tuple[Sequence[str], Iterable[Row]]:
        return names, enumerate(map(list, zip(*map(_written, columns), strict=True)), 1)

    return Cells(
        [tidy(each) for each in names],
        [_text(column, reading) for column in columns],
        [Origin(name, unit="row")],
        np.zeros(rows, int),
        np.arange(1, rows + 1),
        as_written=as_written,
    )


def _written(column: pa.ChunkedArray) -> list[str]:
    with suppress(pa.ArrowException):
        column = column.cast(pa.string())
    return ["" if value is None else str(value) for value in column.to_pylist()]


def _text(column: pa.ChunkedArray, reading: Reading) -> pa.ChunkedArray | None:
    """Text loses no digit of a number, and lets every format share the same checks."""
    try:
        text = column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return None
    if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        return pc.replace_substring(text, ".", ",") if reading.decimal == "," else text
    return pc.utf8_trim_whitespace(text)
