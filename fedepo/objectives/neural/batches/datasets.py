"""Reads one client's Dataset or pair of arrays, where the user keeps it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from fedepo.arrays import Array, Indices
from fedepo.errors import InputError
from fedepo.objectives.named_clients import is_labelled
from fedepo.objectives.worker import client_error


class ClientDataset(ABC):
    """One client's rows, where the user keeps them."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, rows: Indices) -> tuple[Array, Array]:
        """Copies of some inputs and targets."""

    def alone(self) -> Self:
        """The same rows, without those of other clients where they can be told apart."""
        return self


@dataclass(frozen=True)
class Arrays(ClientDataset):
    x: Array
    y: Array
    #: The client's rows, if it has only some of them.
    chosen: Indices | None = None

    def __len__(self) -> int:
        return len(self.x if self.chosen is None else self.chosen)

    def read(self, rows: Indices) -> tuple[Array, Array]:
        rows = rows if self.chosen is None else self.chosen[rows]
        return self.x[rows], self.y[rows]

    def alone(self) -> Self:
        return self if self.chosen is None else type(self)(*self.read(np.arange(len(self))))


@dataclass(frozen=True)
class Samples(ClientDataset):
    dataset: Any
    name: str

    def __len__(self) -> int:
        return len(self.dataset)

    def read(self, rows: Indices) -> tuple[Array, Array]:
        place = f'client "{self.name}"'
        inputs, targets = [], []
        for row in rows.tolist():
            try:
                sample = self.dataset[row]
            except Exception as error:
                raise client_error(self.name, error) from None
            if not (isinstance(sample, tuple | list) and len(sample) == 2):
                raise InputError(
                    f"{place}: sample {row} is a {type(sample).__name__}, "
                    "but should be a pair (input, target)."
                )
            # Copies, since a Dataset may hand out one buffer again and again.
            inputs.append(_numbers(sample[0], f"{place}: the input of sample {row}").copy())
            targets.append(_numbers(sample[1], f"{place}: the target of sample {row}").copy())
        try:
            return np.stack(inputs), np.stack(targets)
        except ValueError:
            raise InputError(f"{place}: its samples differ in shape. Pad or resize them.") from None


def is_pair(data: Any) -> bool:
    """Whether this is (inputs, targets), and not two samples or two clients."""
    return (
        isinstance(data, tuple | list)
        and len(data) == 2
        and not (isinstance(data, list) and isinstance(data[0], tuple))
    )


def client_dataset(data: Any, name: str, place: str) -> ClientDataset:
    inner, chosen = data, None
    while type(inner) is Subset:
        indices = np.asarray(inner.indices, dtype=np.int64)
        inner, chosen = inner.dataset, indices if chosen is None else indices[chosen]
    if type(inner) is TensorDataset and len(inner.tensors) == 2:
        data = tuple(inner.tensors)
    elif not is_pair(data):
        _check_dataset(data, place)
        return Samples(data, name)
    data = _by_index(data, place)
    x, y = _numbers(data[0], f"{place}: x"), _numbers(data[1], f"{place}: y")
    if not (x.ndim and y.ndim and len(x) == len(y)):
        raise InputError(
            f"{place}: x has shape {x.shape} and y has shape {y.shape}. "
            "They should have one row per sample each."
        )
    if chosen is not None and ((chosen >= len(x)) | (chosen < -len(x))).any():
        raise InputError(f"{place}: its Subset has an index beyond the {len(x):,} rows there are.")
    return Arrays(x, y, chosen)


def _by_index(parts: Sequence[Any], place: str) -> list[Any]:
    """The parts, with pandas objects that hold the same rows put in the order of the first."""
    tables = [each for each in parts if hasattr(each, "iloc")]

    def in_order(part: Any) -> Any:
        if not hasattr(part, "iloc") or part.index.equals(first := tables[0].index):
            return part
        if len(part) != len(first) or set(part.index) != set(first):
            return part
        if first.is_unique and is_labelled(part) and is_labelled(tables[0]):
            return part.loc[first]
        # An index of 0, 1, 2, … may be a reset one, and then it is the positions that are right.
        warnings.warn(
            f"{place}: its pandas objects have the same index in different orders, and their rows "
            "are matched by position. To match them by index give y.loc[x.index]; if the "
            "positions are right, give y.to_numpy().",
            stacklevel=2,
        )
        return part

    return [in_order(part) for part in parts]


def _check_dataset(data: Any, place: str) -> None:
    if isinstance(data, DataLoader):
        raise InputError(f"{place} is a DataLoader. Give its .dataset, and batch_size to train.")
    indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if (
        not indexed
        or isinstance(data, IterableDataset | Mapping | str)
        or hasattr(data, "__array__")
    ):
        raise InputError(
            f"{place} is a {type(data).__name__}, but should be a pair (x, y), "
            "or a Dataset that has a length and can be indexed."
        )


def _numbers(value: Any, place: str) -> Array:
    """A tensor, array, pandas object or list as an array, without a copy where possible."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().to_dense()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if type(value).__module__.startswith("PIL."):
        raise InputError(
            f"{place} is a PIL image. Give the Dataset a transform such as ToTensor()."
        )
    if hasattr(value, "columns") and hasattr(value, "items") and len(value.columns):
        columns = [_numbers(each, f'{place}, column "{key}",') for key, each in value.items()]
        return np.column_stack(columns)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{place} is not an array with rows of one shape: {error}") from None
    if array.dtype.kind not in "fiub":
        found = type(array.flat[0]).__name__ if array.size else array.dtype
        raise InputError(
            f"{place} should hold real numbers, but holds {found} ({array.dtype}). "
            "Encode text and categories as numbers first."
        )
    return array
