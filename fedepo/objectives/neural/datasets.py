"""Turns the Datasets and arrays that a user gives into `Rows`, leaving the originals untouched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from fedepo.arrays import Array, Indices
from fedepo.errors import InputError
from fedepo.objectives.neural import generators
from fedepo.objectives.neural.holdings import Arrays, Holding, Samples, holding_of, is_pair
from fedepo.objectives.neural.rows import ArrayRows, Rows, offsets_of

#: Data up to this size, over all clients, is copied into one array. Larger data stays in place.
_COPIED_BYTES = 256 * 2**20
_SAMPLES_TRIED = 3


@dataclass
class ScatteredRows(Rows):
    """Rows that are read a chunk at a time from where each client keeps them."""

    holdings: Sequence[Holding]
    #: What floats are cast to.
    dtype: str
    random: bool = False

    def __post_init__(self) -> None:
        self.offsets = offsets_of(np.array([len(each) for each in self.holdings]))
        self.lazy = any(isinstance(each, Samples) for each in self.holdings)

    def take(self, rows: slice | Indices) -> tuple[torch.Tensor, torch.Tensor]:
        picks: Indices = np.r_[rows]
        runs = np.split(picks, np.flatnonzero(np.diff(self.owners(picks))) + 1)
        owners = self.owners(np.array([run[0] for run in runs])).tolist()
        inputs, targets = zip(
            *(
                self.holdings[k].read(run - self.offsets[k])
                for k, run in zip(owners, runs, strict=True)
            ),
            strict=True,
        )
        x, y = _joined(inputs, self.dtype), _joined(targets, self.dtype)
        return torch.from_numpy(x), torch.from_numpy(y)

    def targets(self) -> Array | None:
        arrays = [each for each in self.holdings if isinstance(each, Arrays) and len(each)]
        if self.lazy or not arrays:
            return None
        parts = [each.y if each.chosen is None else each.y[each.chosen] for each in arrays]
        return _joined(parts, self.dtype) if sum(p.nbytes for p in parts) <= _COPIED_BYTES else None

    def subset(self, members: Indices) -> Self:
        return replace(self, holdings=[self.holdings[member].alone() for member in members])


def rows_from(
    train: Mapping[str, Any], test: Mapping[str, Any], dtype: str
) -> tuple[Rows, Rows | None]:
    """The training rows and the test rows of the clients in `train`. Floats become `dtype`."""
    _check_columns([*train.items(), *test.items()])
    nothing = Arrays(np.empty(0), np.empty(0))
    training = {name: holding_of(data, name, f'client "{name}"') for name, data in train.items()}
    testing = {
        name: nothing if test.get(name) is None else holding_of(test[name], name, _tests_of(name))
        for name in train
    }
    for name, holding in training.items():
        if not len(holding):
            raise InputError(f'client "{name}" has no rows. Leave it out.')
    places = {f'client "{name}"': holding for name, holding in training.items()}
    places |= {_tests_of(name): holding for name, holding in testing.items() if len(holding)}
    with generators.preserved():
        row_bytes = _row_bytes(places, dtype)
        rows = _rows(list(training.values()), dtype, row_bytes)
        tested = len(places) > len(training)
        return rows, _rows(list(testing.values()), dtype, row_bytes) if tested else None


def _tests_of(name: str) -> str:
    return f'the test set of client "{name}"'


def _check_columns(clients: Sequence[tuple[str, Any]]) -> None:
    """Tables are read by position, so columns in another order would be misread silently."""
    for side in (0, 1):
        tables = [
            (name, list(data[side].columns))
            for name, data in clients
            if is_pair(data) and hasattr(data[side], "columns")
        ]
        for name, columns in tables:
            if columns != tables[0][1]:
                raise InputError(
                    f'client "{name}" has the columns {columns}, but client "{tables[0][0]}" has '
                    f"{tables[0][1]}. Give every table the same columns in the same order."
                )


def _row_bytes(places: Mapping[str, Holding], dtype: str) -> int:
    """The size of one row, which must have the same shape everywhere."""
    samples = {place: holding.read(np.arange(1)) for place, holding in places.items()}
    first, model = next(iter(samples.items()))
    for place, sample in samples.items():
        for what, own, usual in zip(("an input", "a target"), sample, model, strict=True):
            if own.shape != usual.shape:
                raise InputError(
                    f"{place}: {what} has shape {own.shape[1:]}, but {usual.shape[1:]} in {first}. "
                    "All rows should have one shape."
                )
    return sum(_joined([part], dtype).nbytes for part in model)


def _rows(holdings: Sequence[Holding], dtype: str, row_bytes: int) -> Rows:
    scattered = ScatteredRows(holdings, dtype)
    if any(_is_random(each) for each in holdings if isinstance(each, Samples) and len(each)):
        return replace(scattered, random=True)
    if scattered.offsets[-1] * row_bytes > _COPIED_BYTES:
        return scattered
    before = generators.position()
    x, y = scattered.take(slice(0, scattered.offsets[-1]))
    if generators.position() != before:  # only some samples are augmented
        return replace(scattered, random=True)
    return ArrayRows(x.numpy(), y.numpy(), scattered.offsets)


def _is_random(holding: Holding) -> bool:
    rows = np.linspace(0, len(holding) - 1, _SAMPLES_TRIED).astype(np.int64)
    before = generators.position()
    once, again = holding.read(rows), holding.read(rows)
    return generators.position() != before or any(
        one.tobytes() != other.tobytes() for one, other in zip(once, again, strict=True)
    )


def _joined(parts: Sequence[Array], dtype: str) -> Array:
    floats = any(part.dtype.kind == "f" for part in parts)
    return np.concatenate(parts, dtype=dtype if floats else None)
