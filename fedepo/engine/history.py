"""What a run records about each round."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Array, Floats, Indices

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
WHOLE_NUMBERS = frozenset({"round", "exact", "clients", "gradient_steps", "bytes"})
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
            return column.astype(np.int64 if key in WHOLE_NUMBERS else np.float64)
        if isinstance(key, slice):
            return [self[index] for index in range(self._length)[key]]
        pairs = zip(COLUMNS, self.table[key].tolist(), strict=True)
        return {name: int(value) if name in WHOLE_NUMBERS else value for name, value in pairs}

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

    def limit_bound(self, bound: float | None) -> None:
        """Let no round claim a higher lower bound than this. None withdraws them all."""
        column = self.table[:, COLUMNS.index("lower_bound")]
        np.minimum(column, math.nan if bound is None else bound, out=column)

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


Seen = tuple[Indices, Floats]


class HistoryRecorder:
    """Collects what a stretch of rounds leaves, and turns it into history in one go.

    The round loop only appends here: on small problems, any arithmetic there would show.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        #: Per round: its number, seconds, lower bound, participants, gradient steps, numbers sent,
        #: the exact losses if there are any, and the participants and losses that it saw.
        self.entries: list[
            tuple[int, float, float | None, int, int, int, Floats | None, Seen | None]
        ] = []
        self.duals: dict[int, Floats] = {}

    def history(self, number_bytes: int) -> History:
        if not self.entries:
            return History()
        rounds, seconds, bounds, clients, steps, numbers, losses, seen = zip(
            *self.entries, strict=True
        )
        exact = np.array([each is not None for each in losses])
        worst, mean = np.full((2, len(exact)), math.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            if exact.any():
                known = np.array([each for each in losses if each is not None])
                worst[exact], mean[exact] = self._summed_up(slice(None), known)
            for row in np.flatnonzero(~exact).tolist():
                if seen[row] is not None:
                    worst[row], mean[row] = self._summed_up(*seen[row])
        columns = {
            "round": rounds,
            "seconds": seconds,
            "worst_weighted_loss": worst,
            "mean_loss": mean,
            "lower_bound": [math.nan if bound is None else bound for bound in bounds],
            "exact": exact,
            "clients": clients,
            "gradient_steps": steps,
            "bytes": number_bytes * np.array(numbers),
        }
        return History(np.column_stack([columns[name] for name in COLUMNS]), self.duals)

    def _summed_up(self, clients: Indices | slice, losses: Floats) -> tuple[Floats, Floats]:
        sizes, preference = self._setting.sizes[clients], self._setting.preference[clients]
        return (preference * losses).max(-1), (sizes / sizes.sum() * losses).sum(-1)
