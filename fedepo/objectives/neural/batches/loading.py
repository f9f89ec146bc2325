"""Turns the Datasets and arrays that a user gives into `Rows`, leaving the originals untouched."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from torch.utils._pytree import keystr, tree_leaves_with_path

from fedepo.arrays import Array, Indices
from fedepo.errors import InputError
from fedepo.objectives.neural import rng
from fedepo.objectives.neural.batches.batch import Batch, leaves, nest_map
from fedepo.objectives.neural.batches.datasets import Arrays, ClientDataset, Collated, Samples
from fedepo.objectives.neural.batches.forms import client_dataset, tables
from fedepo.objectives.neural.batches.samples import Nest, Reader
from fedepo.objectives.neural.batches.store import ArrayRows, Rows, offsets_of
from fedepo.splits import SPLITS, TRAIN

#: Data up to this size, over all clients, is copied into one array. Larger data stays in place.
_COPIED_BYTES = 256 * 2**20
#: From this size on, clients' arrays that lie end to end, as after `x.split`, count as that one.
_SHARED_BYTES = 16 * 2**20
_SAMPLES_TRIED = 3

#: A client's name, where in its data a data frame lies, and that frame's columns.
Header = tuple[str, str, list[Any]]


@dataclass
class DatasetRows(Rows):
    """Rows that are read a chunk at a time from where each client keeps them."""

    datasets: Sequence[ClientDataset]
    #: What floats are cast to.
    dtype: str
    random: bool = False

    def __post_init__(self) -> None:
        self.offsets = offsets_of(np.array([len(each) for each in self.datasets]))
        self.lazy = any(isinstance(each, Samples) for each in self.datasets)
        self.padded = any(isinstance(each, Collated) for each in self.datasets)

    def take(self, rows: slice | Indices) -> Batch:
        return Batch(*(nest_map(torch.from_numpy, side) for side in self.read(rows)))

    def read(self, rows: slice | Indices) -> tuple[Nest, Nest]:
        picks: Indices = np.r_[rows]
        runs = np.split(picks, np.flatnonzero(np.diff(self.owners(picks))) + 1)
        owners = self.owners(np.array([run[0] for run in runs])).tolist()
        inputs, targets = zip(
            *(
                self.datasets[k].read(run - self.offsets[k])
                for k, run in zip(owners, runs, strict=True)
            ),
            strict=True,
        )
        return _joined(inputs, self.dtype), _joined(targets, self.dtype)

    def targets(self) -> Array | None:
        arrays = [each for each in self.datasets if isinstance(each, Arrays) and len(each)]
        if self.lazy or not (arrays and isinstance(arrays[0].y, np.ndarray) and arrays[0].y.size):
            return None
        parts = [each.y if each.chosen is None else each.y[each.chosen] for each in arrays]
        return _joined(parts, self.dtype) if sum(p.nbytes for p in parts) <= _COPIED_BYTES else None

    def subset(self, members: Indices) -> Self:
        return replace(self, datasets=[self.datasets[member].alone() for member in members])


def rows_from(splits: Mapping[str, Mapping[str, Any]], reader: Reader) -> dict[str, Rows]:
    """The rows of each split that has any, from data by split and client."""
    check_columns(columns_of(splits))
    nothing = Arrays(np.empty(0), np.empty(0))
    datasets: dict[str, list[ClientDataset]] = {split: [] for split in splits}
    places = {}
    for split, given in splits.items():
        for name in splits[TRAIN]:
            place = f'client "{name}"'
            place = place if split == TRAIN else f"the {SPLITS[split]} set of {place}"
            absent = split != TRAIN and given.get(name) is None
            dataset = nothing if absent else client_dataset(given[name], name, place, reader)
            datasets[split].append(dataset)
            if len(dataset):
                places[place] = dataset
            elif split == TRAIN:
                raise InputError(f"{place} has no rows. Leave it out.")
    with rng.preserved():
        row_bytes = _row_bytes(places, reader.dtype)
        return {
            split: _rows(each, reader.dtype, row_bytes)
            for split, each in datasets.items()
            if any(map(len, each))
        }


def digest_of(data: Any, name: str, reader: Reader) -> str:
    """Of one client's data, whichever clients it is stored with."""
    if data is None:
        return ""
    reader = replace(reader, floats=True, promoted=frozenset())
    dataset = client_dataset(data, name, f'client "{name}"', reader)
    if not len(dataset):
        return ""
    with rng.preserved():
        random = isinstance(dataset, Samples) and _is_random(dataset)
    return DatasetRows([dataset], reader.dtype, random).fingerprint()


def columns_of(splits: Mapping[str, Mapping[str, Any]]) -> list[Header]:
    return [
        (name, keystr(path), list(table.columns))
        for given in splits.values()
        for name, data in given.items()
        for path, table in tables(data)
        if hasattr(table, "columns")
    ]


def check_columns(headers: Iterable[Header]) -> None:
    """Tables are read by position, so columns in another order would be misread silently."""
    first: dict[str, tuple[str, list[Any]]] = {}
    for name, path, columns in headers:
        other, usual = first.setdefault(path, (name, columns))
        if columns != usual:
            raise InputError(
                f'client "{name}" has the columns {columns}, but client "{other}" has {usual}. '
                "Give every table the same columns in the same order."
            )


def _row_bytes(places: Mapping[str, ClientDataset], dtype: str) -> int:
    samples = {place: dataset.read(np.arange(1)) for place, dataset in places.items()}
    check_shapes(samples, any(isinstance(each, Collated) for each in places.values()))
    return sum(_joined([part], dtype).nbytes for part in leaves(next(iter(samples.values()))))


def check_shapes(samples: Mapping[str, tuple[Nest, Nest]], padded: bool) -> None:
    """A row must have the same parts in every place, and the same shapes."""

    def shapes(nest: Nest) -> Any:
        found = {keystr(path): each.shape[1:] for path, each in tree_leaves_with_path(nest)}
        return sorted(found) if padded else found.get("", found)

    first, model = next(iter(samples.items()))
    for place, sample in samples.items():
        for what, own, usual in zip(("an input", "a target"), sample, model, strict=True):
            if shapes(own) != shapes(usual):
                raise InputError(
                    f"{place}: {what} has {'the parts' if padded else 'shape'} {shapes(own)}, but "
                    f"{shapes(usual)} in {first}. All rows should have one shape, or be padded "
                    "to it by a collate_fn."
                )


def _rows(datasets: Sequence[ClientDataset], dtype: str, row_bytes: int) -> Rows:
    in_place = DatasetRows(datasets, dtype)
    if any(_is_random(each) for each in datasets if isinstance(each, Samples) and len(each)):
        return replace(in_place, random=True)
    if in_place.padded or in_place.offsets[-1] * row_bytes > _COPIED_BYTES:
        return in_place
    before = rng.position()
    inputs, targets = zip(*(each.whole() for each in datasets if len(each)), strict=True)
    x, y = _joined(inputs, dtype, share=True), _joined(targets, dtype)
    if rng.position() != before:  # only some samples are augmented
        return replace(in_place, random=True)
    return ArrayRows(x, y, in_place.offsets)


def _is_random(dataset: ClientDataset) -> bool:
    rows = np.linspace(0, len(dataset) - 1, _SAMPLES_TRIED).astype(np.int64)
    before = rng.position()
    once, again = leaves(dataset.read(rows)), leaves(dataset.read(rows))
    return rng.position() != before or any(
        one.tobytes() != other.tobytes() for one, other in zip(once, again, strict=True)
    )


def _joined(parts: Sequence[Nest], dtype: str, share: bool = False) -> Any:
    def join(*arrays: Array) -> Array:
        floats = any(each.dtype.kind == "f" for each in arrays)
        wanted = np.dtype(dtype) if floats else np.result_type(*{each.dtype for each in arrays})
        if share and _end_to_end(arrays, wanted):
            return _spanning(arrays)
        return np.concatenate(arrays, dtype=wanted)

    return nest_map(join, *parts)


def _end_to_end(arrays: Sequence[Array], dtype: np.dtype[Any]) -> bool:
    return (
        sum(each.nbytes for each in arrays) >= _SHARED_BYTES
        and all(each.flags.c_contiguous and each.dtype == dtype for each in arrays)
        and all(
            one.ctypes.data + one.nbytes == other.ctypes.data and one.shape[1:] == other.shape[1:]
            for one, other in pairwise(arrays)
        )
    )


def _spanning(arrays: Sequence[Array]) -> Array:
    """One view of arrays that lie end to end. It keeps them all alive."""
    first, locked = arrays[0], not all(each.flags.writeable for each in arrays)
    whole = {
        "shape": (sum(map(len, arrays)), *first.shape[1:]),
        "data": (first.ctypes.data, locked),
    }
    return np.asarray(
        SimpleNamespace(__array_interface__=first.__array_interface__ | whole, of=arrays)
    )
