"""What a run records about each round."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from fedepo.arrays import Array, Floats

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = (
    "round",
    "seconds",
    "worst_weighted_loss",
    "mean_loss",
    "lower_bound",
    "exact",
    "clients",
    "gradient_steps",
    "bytes",
)
_WHOLE_NUMBERS = frozenset({"round", "exact", "clients", "gradient_steps", "bytes"})
_TRACED_PER_DOUBLING_BITS = 6


def next_traced(round: int) -> int:
    """The first round from here on whose duals are kept: the first 64, then 32 per doubling."""
    return round + -round % (1 << max(0, round.bit_length() - _TRACED_PER_DOUBLING_BITS))


class History(Sequence[dict[str, float]]):
    """One row per round. `history[i]` is a row, and `history["seconds"]` is a column.

    A row describes the model that the run would return after that round. Where `exact` is 0,
    its losses are instead those that the round's participants saw on their batches.
    """

    columns = COLUMNS

    def __init__(self, table: Floats | None = None, duals: dict[int, Floats] | None = None) -> None:
        self._table = np.empty((0, len(COLUMNS))) if table is None else table
        self._length = len(self._table)
        #: The duals after some of the rounds, by round.
        self.duals = duals or {}

    @property
    def table(self) -> Floats:
        """All the rows, as a rounds × columns array."""
        return self._table[: self._length]

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, key: int) -> dict[str, float]: ...
    @overload
    def __getitem__(self, key: slice) -> list[dict[str, float]]: ...
    @overload
    def __getitem__(self, key: str) -> Array: ...
    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, str):
            if key not in COLUMNS:
                raise KeyError(f"{key!r} is not one of {COLUMNS}")
            column = self.table[:, COLUMNS.index(key)]
            return column.astype(np.int64 if key in _WHOLE_NUMBERS else np.float64)
        if isinstance(key, slice):
            return [self[index] for index in range(self._length)[key]]
        pairs = zip(COLUMNS, self.table[key].tolist(), strict=True)
        return {name: int(value) if name in _WHOLE_NUMBERS else value for name, value in pairs}

    def __iter__(self) -> Iterator[dict[str, float]]:
        return (self[index] for index in range(self._length))

    def __repr__(self) -> str:
        return f"<History of {self._length} rounds: {', '.join(COLUMNS)}>"

    def to_frame(self) -> "pd.DataFrame":
        """The rows as a pandas table."""
        import pandas as pd

        return pd.DataFrame({name: self[name] for name in COLUMNS})

    def until(self, round: int) -> "History":
        """A copy that ends with the given round."""
        duals = {number: dual for number, dual in self.duals.items() if number <= round}
        return History(self.table[:round].copy(), duals)

    def extend(self, later: "History") -> None:
        """Add rounds. They replace any that a restart has gone over again."""
        if not len(later):
            return
        start = int(later.table[0, 0]) - 1
        self._length = start + len(later)
        if self._length > len(self._table):
            self._table = np.concatenate([self._table, np.empty((self._length, len(COLUMNS)))])
        self._table[start : self._length] = later.table
        self.duals.update(later.duals)
