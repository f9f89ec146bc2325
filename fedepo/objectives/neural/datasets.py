"""Turns the Datasets and arrays that a user gives into `Rows`, leaving the originals untouched."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from fedepo.arrays import Array, Indices
from fedepo.errors import InputError
from fedepo.objectives.base import client_error
from fedepo.objectives.neural import generators
from fedepo.objectives.neural.rows import ArrayRows, Rows, offsets_of

#: Data up to this size, over all clients, is copied into one array. Larger data stays in place.
_COPIED_BYTES = 256 * 2**20
_SAMPLES_TRIED = 3


class Holding(ABC):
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
class _Arrays(Holding):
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
class _Samples(Holding):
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


@dataclass
class ScatteredRows(Rows):
    """Rows that are read a chunk at a time from where each client keeps them."""

    holdings: Sequence[Holding]
    #: What floats are cast to.
    dtype: str
    random: bool = False

    def __post_init__(self) -> None:
        self.offsets = offsets_of(np.array([len(each) for each in self.holdings]))
        self.lazy = any(isinstance(each, _Samples) for each in self.holdings)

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
        arrays = [each for each in self.holdings if isinstance(each, _Arrays) and len(each)]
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
    nothing = _Arrays(np.empty(0), np.empty(0))
    training = {name: _holding(data, name, f'client "{name}"') for name, data in train.items()}
    testing = {
        name: nothing if test.get(name) is None else _holding(test[name], name, _tests_of(name))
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


def is_pair(data: Any) -> bool:
    """Whether this is (inputs, targets), and not two samples or two clients."""
    return (
        isinstance(data, tuple | list)
        and len(data) == 2
        and not (isinstance(data, list) and isinstance(data[0], tuple))
    )


def _tests_of(name: str) -> str:
    return f'the test set of client "{name}"'


def _holding(data: Any, name: str, place: str) -> Holding:
    inner, chosen = data, None
    while type(inner) is Subset:
        indices = np.asarray(inner.indices, dtype=np.int64)
        inner, chosen = inner.dataset, indices if chosen is None else indices[chosen]
    if type(inner) is TensorDataset and len(inner.tensors) == 2:
        data = tuple(inner.tensors)
    elif not is_pair(data):
        _check_dataset(data, place)
        return _Samples(data, name)
    x, y = _numbers(data[0], f"{place}: x"), _numbers(data[1], f"{place}: y")
    if not (x.ndim and y.ndim and len(x) == len(y)):
        raise InputError(
            f"{place}: x has shape {x.shape} and y has shape {y.shape}. "
            "They should have one row per sample each."
        )
    if chosen is not None and ((chosen >= len(x)) | (chosen < -len(x))).any():
        raise InputError(f"{place}: its Subset has an index beyond the {len(x):,} rows there are.")
    return _Arrays(x, y, chosen)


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
    if any(_is_random(each) for each in holdings if isinstance(each, _Samples) and len(each)):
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
