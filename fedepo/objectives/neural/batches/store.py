"""The rows of many clients, stored one client after another."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np
import torch

from fedepo.arrays import Array, Indices, digest
from fedepo.objectives.neural import rng
from fedepo.objectives.neural.batches.batch import Batch, leaves, nest_map
from fedepo.objectives.neural.batches.samples import Nest

_CHUNK_BYTES = 2**24  # stored fingerprints depend on it
_DIGESTED_SAMPLES = 64
_MEASURED_BATCHES = 512


class Rows(ABC):
    """Inputs and targets. Client k owns rows offsets[k] to offsets[k + 1]."""

    offsets: Indices
    #: Whether `take` runs the user's code, which may fail or draw random numbers.
    lazy: bool = False
    #: Whether `take` is known to give other values each time, as under augmentation.
    random: bool = False
    #: Whether `take` gives a slice without copying it.
    in_place: bool = False
    #: Whether shapes may differ from one `take` to the next. Then it takes one client's rows only.
    padded: bool = False

    @property
    def sizes(self) -> Indices:
        return np.diff(self.offsets)

    def owners(self, rows: Indices) -> Indices:
        """The client that owns each of some rows."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def targets(self) -> Array | None:
        """Every row's target, if that is one array and takes no call to the user's code."""
        return None

    @abstractmethod
    def take(self, rows: slice | Indices) -> Batch:
        """Some rows, on the CPU. They must not be written to."""

    @abstractmethod
    def subset(self, members: Indices) -> Self:
        """The rows of some clients only."""

    def load(self) -> "Rows":
        """The rows to compute on. The worker calls this, in its own process."""
        return self

    def select(self, rows: Indices) -> "Rows":
        """Some of the rows, in rising order. Nothing is copied before `load`."""
        return SelectedRows(self, rows)

    def spread(self, count: int) -> Indices:
        """Rows from all over the data, as far as one `take` allows."""
        largest = int(self.sizes.argmax())
        start, end = self.offsets[[largest, largest + 1] if self.padded else [0, -1]]
        return np.linspace(start, end - 1, count).astype(np.int64)

    def longest(self, count: int) -> Indices:
        """The `count` neighbouring rows that are padded the most; in large data, of a sample."""
        batches = [
            range(start, min(start + count, end))
            for first, end in pairwise(self.offsets.tolist())
            for start in range(first, end, count)
        ]
        sample = map(np.array, batches[:: -(-len(batches) // _MEASURED_BATCHES)])
        with rng.preserved():
            rng.seed_all(0)
            return np.resize(max(sample, key=lambda rows: self.take(rows).row_bytes), count)

    def chunks(self) -> Iterator[tuple[int, Batch]]:
        """All the rows, a few megabytes at a time, each piece with its first row's index."""
        step = max(1, _CHUNK_BYTES // self.take(slice(0, 1)).row_bytes)
        bounds = self.offsets if self.padded else self.offsets[[0, -1]]
        for first, end in pairwise(bounds.tolist()):
            for start in range(first, end, step):
                yield start, self.take(slice(start, min(start + step, end)))

    def fingerprint(self) -> str:
        """Reading a Dataset whole may take hours, so a sample stands for it, or its length."""
        picks = np.linspace(0, self.offsets[-1] - 1, _DIGESTED_SAMPLES).astype(np.int64)
        with rng.preserved():
            rng.seed_all(0)
            takes = [] if self.random else picks[:, None] if self.padded else [picks]
            chunks = enumerate(map(self.take, takes)) if self.lazy else self.chunks()
            parts = (tensor.numpy() for _, batch in chunks for tensor in batch.tensors)
            return digest(chain(parts, [self.offsets]))


@dataclass
class ArrayRows(Rows):
    """Rows in memory. NumPy arrays reach an actor through shared memory, without a copy."""

    x: Nest
    y: Nest
    offsets: Indices

    in_place = True

    def targets(self) -> Array | None:
        return self.y if isinstance(self.y, np.ndarray) and self.y.size else None

    def take(self, rows: slice | Indices) -> Batch:
        return Batch(*self._map(lambda array: _tensor(array[rows])))

    def subset(self, members: Indices) -> Self:
        first, last = members[0], members[-1] + 1
        neighbours = last - first == len(members)  # their rows are a view, not a copy
        rows = slice(*self.offsets[[first, last]]) if neighbours else rows_of(self.offsets, members)
        return self.gathered(rows, offsets_of(self.sizes[members]))

    def gathered(self, rows: slice | Indices, offsets: Indices) -> Self:
        return type(self)(*self._map(lambda array: array[rows]), offsets)

    def fingerprint(self) -> str:
        return digest([*leaves(self.x), *leaves(self.y), self.offsets])

    def _map(self, function: Callable[[Array], Any]) -> tuple[Any, Any]:
        return nest_map(function, self.x), nest_map(function, self.y)


@dataclass
class SelectedRows(Rows):
    """Part of each client's rows, such as those held out for validation."""

    source: Rows
    picks: Indices

    def __post_init__(self) -> None:
        self.offsets = np.searchsorted(self.picks, self.source.offsets)
        self.lazy, self.random = self.source.lazy, self.source.random
        self.padded = self.source.padded

    def targets(self) -> Array | None:
        return None if (targets := self.source.targets()) is None else targets[self.picks]

    def take(self, rows: slice | Indices) -> Batch:
        return self.source.take(self.picks[rows])

    def subset(self, members: Indices) -> Self:
        source = self.source.subset(members)
        moved = np.repeat(source.offsets[:-1] - self.source.offsets[members], self.sizes[members])
        return type(self)(source, self.picks[rows_of(self.offsets, members)] + moved)

    def load(self) -> Rows:
        source = self.source.load()
        if isinstance(source, ArrayRows):
            return source.gathered(self.picks, self.offsets)
        return source.select(self.picks)


def offsets_of(sizes: Indices) -> Indices:
    """Where each of several runs of rows starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


def rows_of(offsets: Indices, members: Indices) -> Indices:
    """The indices of all the rows of some clients."""
    sizes = offsets[members + 1] - offsets[members]
    return np.repeat(offsets[members] - offsets_of(sizes)[:-1], sizes) + np.arange(sizes.sum())


def _tensor(array: Array) -> torch.Tensor:
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings(action="ignore"):  # torch warns of any read-only array
        return torch.from_numpy(array)
