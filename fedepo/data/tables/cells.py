"""A table as columns of text, in which every row remembers its file and line."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from fedepo.arrays import Indices
from fedepo.data.tables.reading import key_of
from fedepo.errors import InputError, suggest

#: A row's first line, and its cells.
Row = tuple[int, list[str]]


class Origin(NamedTuple):
    """A file, and what it reveals about its numbers."""

    name: str
    #: The decimal mark to assume where a column leaves "1.234" open, and where it leaves "1,234"
    #: open. An empty one means that the file does not settle it either.
    marks: tuple[str, str] = (".", "")
    unit: str = "line"


@dataclass(frozen=True)
class Cells:
    """The rows of one file or of several."""

    names: Sequence[str]
    #: Trimmed text, never null. None for a column whose cells are not plain values.
    columns: Sequence[pa.ChunkedArray | None]
    origins: Sequence[Origin]
    #: Each row's index into `origins`, and its line there.
    files: Indices
    lines: Indices
    notes: Sequence[str] = ()
    #: For one file: its header and the rows below, blank ones too, with nothing tidied or left out.
    as_written: Callable[[], tuple[Sequence[str], Iterable[Row]]] | None = None
    #: Whether the row that gave the names looks like data.
    headless: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        origin = self.origins[self.files[row]]
        return f'{origin.name}, {origin.unit} {self.lines[row]}, column "{name}"'

    def positions(self, wanted: Mapping[str, str]) -> list[int]:
        """Where the named columns are. `wanted` maps each name to the reason it is needed."""
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            found.setdefault(key_of(name), []).append(position)
        file = self.origins[0].name
        for name, reason in wanted.items():
            places = found.get(key_of(name), [])
            if not places:
                hint = " If the file has no header row, name its columns in data.header."
                raise InputError(
                    f'{file}: no column "{name}" ({reason}). {suggest(name, self.names)}'
                    + hint * self.headless
                )
            if len(places) > 1:
                raise InputError(
                    f'{file}: the header has {len(places)} columns named "{name}". '
                    "Rename or delete all but one."
                )
            if self.columns[places[0]] is None:
                raise InputError(
                    f'{file}: column "{name}" holds neither numbers nor text. '
                    "Put it in data.ignore."
                )
        return [found[key_of(name)][0] for name in wanted]

    def select(self, wanted: Mapping[str, str]) -> Self:
        """The named columns, in that order and spelling."""
        columns = [self.columns[position] for position in self.positions(wanted)]
        return replace(self, names=list(wanted), columns=columns)

    def take(self, rows: Indices) -> Self:
        if len(rows) == len(self):
            return self
        columns = [None if column is None else column.take(rows) for column in self.columns]
        return replace(self, columns=columns, files=self.files[rows], lines=self.lines[rows])


def stacked(parts: Sequence[Cells]) -> Cells:
    """The rows of several files that have the same columns in the same order."""
    columns = [
        pa.chunked_array([chunk for column in same for chunk in column.chunks], pa.string())
        for same in zip(*(part.columns for part in parts), strict=True)
    ]
    return Cells(
        parts[0].names,
        columns,
        [part.origins[0] for part in parts],
        np.repeat(np.arange(len(parts)), [len(part) for part in parts]),
        np.concatenate([part.lines for part in parts]),
    )
