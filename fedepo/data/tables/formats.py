"""Chooses a file's reader by its content, since names often lie."""

from collections.abc import Sequence
from pathlib import Path

from fedepo.data.archives import read_bytes
from fedepo.data.limits import within
from fedepo.data.tables.cells import Cells
from fedepo.data.tables.delimited import least_rows, read_delimited
from fedepo.data.tables.reading import Reading
from fedepo.data.tables.typed import parquet_rows, read_parquet
from fedepo.errors import InputError


def read_cells(file: Path, wanted: Sequence[str], reading: Reading, name: str = "") -> Cells:
    """`wanted` are names that the header should have. Messages call the file `name`."""
    content, name = read_bytes(file), name or file.name
    if _is_parquet(file, content):
        return read_parquet(content, name, reading)
    if content.startswith(b"PK\x03\x04"):
        from fedepo.data.tables.workbook import read_workbook

        return read_workbook(content, name, wanted, reading)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name} is an xls workbook or has a password. Save it as plain xlsx or as CSV."
        )
    return read_delimited(content, name, wanted, reading)


def check_rows(files: Sequence[Path]) -> None:
    """Refuse files that together have too many rows, before any is parsed."""
    rows = 0
    for file in files:
        content = read_bytes(file)
        rows += parquet_rows(content) if _is_parquet(file, content) else least_rows(content)
        within("rows", rows, f"data.path, up to {file.name}", "Use a sample of them.")


def _is_parquet(file: Path, content: bytes) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or file.suffix == ".parquet")
