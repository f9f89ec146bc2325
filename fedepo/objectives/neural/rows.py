"""The rows of many clients, stored one client after another."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from fedepo.arrays import Array, Indices


class Rows(ABC):
    """Inputs and targets. Client k owns rows offsets[k] to offsets[k + 1]."""

    offsets: Indices
    #: Whether `take` runs the user's code, which may fail or draw random numbers.
    lazy: bool = False
    #: Whether `take` is known to give other values each time, as under augmentation.
    random: bool = False
    #: Whether `take` gives a slice without copying it.
    in_place: bool = False

    @property
    def sizes(self) -> Indices:
        return np.diff(self.offsets)

    def owners(self, rows: Indices) -> Indices:
        """The client that owns each of some rows."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def targets(self) -> Array | None:
        """Every row's target, if that takes no call to the user's code."""
        return None

    @abstractmethod
    def take(self, rows: slice | Indices) -> tuple[torch.Tensor, torch.Tensor]:
        """A batch of inputs and targets, on the CPU. They must not be written to."""

    @abstractmethod
    def subset(self, members: Indices) -> Self:
        """The rows of some clients only."""


@dataclass
class ArrayRows(Rows):
    """Rows in memory. NumPy arrays reach an actor through shared memory, without a copy."""

    x: Array
    y: Array
    offsets: Indices

    in_place = True

    def targets(self) -> Array:
        return self.y

    def take(self, rows: slice | Indices) -> tuple[torch.Tensor, torch.Tensor]:
        return _tensor(self.x[rows]), _tensor(self.y[rows])

    def subset(self, members: Indices) -> Self:
        first, last = members[0], members[-1] + 1
        neighbours = last - first == len(members)  # their rows are a view, not a copy
        rows = slice(*self.offsets[[first, last]]) if neighbours else rows_of(self.offsets, members)
        return type(self)(self.x[rows], self.y[rows], offsets_of(self.sizes[members]))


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
