"""One client's rows, read where the user keeps them: in arrays, or in a Dataset."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch.utils._pytree import tree_leaves, tree_map

from fedepo.arrays import Indices
from fedepo.errors import InputError
from fedepo.objectives.neural.batches.batch import nest_map, row_count
from fedepo.objectives.neural.batches.samples import Collate, Nest, Reader, without_text
from fedepo.objectives.worker import client_error


class ClientDataset(ABC):
    """One client's rows, where the user keeps them."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: Indices) -> tuple[Nest, Nest]:
        """Some inputs and targets. Rows without a target have an empty one."""

    def whole(self) -> tuple[Nest, Nest]:
        """All of them, with no copy where that can be avoided."""
        return self.read(np.arange(len(self)))

    def alone(self) -> Self:
        """The same rows, without those of other clients where they can be told apart."""
        return self


@dataclass(frozen=True)
class Arrays(ClientDataset):
    x: Nest
    y: Nest
    #: The client's rows, if it has only some of them.
    chosen: Indices | None = None

    @classmethod
    def of(cls, x: Nest, y: Nest | None, place: str) -> Self:
        leaves = tree_leaves(x if y is None else (x, y))
        if not all(each.ndim and len(each) == len(leaves[0]) for each in leaves):
            of_y = "" if y is None else f" and y has shape {nest_map(np.shape, y)}"
            raise InputError(
                f"{place}: x has shape {nest_map(np.shape, x)}{of_y}. "
                "They should have one row per sample each."
            )
        return cls(x, np.empty((row_count(x), 0)) if y is None else y)

    def __len__(self) -> int:
        return row_count(self.y) if self.chosen is None else len(self.chosen)

    def read(self, rows: Indices) -> tuple[Nest, Nest]:
        rows = rows if self.chosen is None else self.chosen[rows]
        return nest_map(lambda x: x[rows], self.x), nest_map(lambda y: y[rows], self.y)

    def whole(self) -> tuple[Nest, Nest]:
        return (self.x, self.y) if self.chosen is None else super().whole()

    def alone(self) -> Self:
        return self if self.chosen is None else type(self)(*self.whole())


@dataclass(frozen=True)
class Samples(ClientDataset):
    dataset: Any
    name: str
    reader: Reader

    def __len__(self) -> int:
        return len(self.dataset)

    def read(self, rows: Indices) -> tuple[Nest, Nest]:
        place = f'client "{self.name}"'
        inputs, targets = [], []
        for row in rows.tolist():
            try:
                sample = self.dataset[row]
            except Exception as error:
                raise client_error(self.name, error) from None
            x, y = self.reader.split(sample, f"{place}, sample {row}")
            # Copies, since a Dataset may hand out one buffer again and again.
            inputs.append(nest_map(np.ndarray.copy, x))
            targets.append(np.empty(0) if y is None else nest_map(np.ndarray.copy, y))
        try:
            return _stacked(inputs), _stacked(targets)
        except ValueError:
            raise InputError(
                f"{place}: its samples differ in shape or in keys. Pad or resize them, or give a "
                "collate_fn that does."
            ) from None


@dataclass(frozen=True)
class Collated(Samples):
    """Samples of which the user's function makes a batch, padding them as it sees fit."""

    collate: Collate
    #: Whether the function is given the samples' text.
    text: bool = True

    def tried(self) -> Self:
        """A collator may tokenise the text, or choke on it. Hugging Face's `Trainer` drops it."""
        try:
            self.collate(self._samples(np.arange(1)))
        except (ValueError, TypeError):
            return replace(self, text=False)
        except Exception as error:
            raise client_error(self.name, error) from None
        return self

    def read(self, rows: Indices) -> tuple[Nest, Nest]:
        place = f'client "{self.name}": the batch from collate_fn'
        try:
            batch = self.collate(self._samples(rows))
        except Exception as error:
            raise client_error(self.name, error) from None
        arrays = Arrays.of(*self.reader.split(batch, place, collated=True), place)
        if len(arrays) != len(rows):
            raise InputError(
                f"{place} has {len(arrays)} rows for {len(rows)} samples. It should keep one row "
                "per sample on the first axis, as with batch_first=True."
            )
        return arrays.x, arrays.y

    def _samples(self, rows: Indices) -> list[Any]:
        at_once, picks = getattr(self.dataset, "__getitems__", None), rows.tolist()
        samples = at_once(picks) if at_once else [self.dataset[row] for row in picks]
        copied = dict if self.text else without_text  # a collator may pop the labels
        return [copied(each) if isinstance(each, Mapping) else each for each in samples]


def _stacked(samples: list[Nest]) -> Nest:
    if all(isinstance(each, np.ndarray) for each in samples):
        return np.stack(samples)
    return tree_map(lambda *leaves: np.stack(leaves), *samples)
