"""Tells apart the forms in which a client's data is given: columns, a Dataset, a DataLoader."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from torch.utils import data as torch_data
from torch.utils._pytree import tree_leaves_with_path, tree_map

from fedepo.errors import InputError
from fedepo.objectives.named_clients import is_labelled, is_loader
from fedepo.objectives.neural.batches.datasets import Arrays, ClientDataset, Collated, Samples
from fedepo.objectives.neural.batches.samples import Reader
from fedepo.objectives.worker import client_error


def called(data: Any, name: str) -> Any:
    """What a callable returns, and any other data as it is."""
    if not is_loader(data):
        return data
    try:
        return data()
    except Exception as error:
        raise client_error(name, error) from None


def is_columns(data: Any) -> bool:
    """Whether this is like one sample with all the rows in each part, and not a list of samples."""
    if not isinstance(data, tuple | list) or len(data) < 2:
        return isinstance(data, Mapping)
    if len(data) > 2:
        return isinstance(data, tuple) and hasattr(data[-1], "shape")
    if isinstance(data[0], Mapping):
        return not (isinstance(data[1], Mapping) and data[0].keys() == data[1].keys())
    return not (isinstance(data, list) and isinstance(data[0], tuple))


def client_dataset(data: Any, name: str, place: str, reader: Reader) -> ClientDataset:
    collate = reader.collate
    if isinstance(data, torch_data.DataLoader):
        if data.collate_fn is not torch_data.default_collate:
            collate = data.collate_fn
        data = _sampled(data, place)
    # A list of two ragged samples would pass for a pair.
    columns = is_columns(data) and not (collate and isinstance(data, list))
    if columns:
        data = tree_map(lambda part: by_index(part, data, place), data, is_leaf=_is_column)
    else:
        _check_dataset(data, place)
    if collate is not None:
        dataset = Collated(_by_row(data, place) if columns else data, name, reader, collate)
        return dataset.tried() if len(dataset) else dataset
    inner, chosen = data, None
    while type(inner) is torch_data.Subset:
        indices = np.asarray(inner.indices, dtype=np.int64)
        inner, chosen = inner.dataset, indices if chosen is None else indices[chosen]
    if type(inner) is torch_data.TensorDataset and len(inner.tensors) >= 2:
        data = tuple(inner.tensors)
    elif not columns:
        return Samples(data, name, reader)
    if not isinstance(data, Mapping) and isinstance(y := data[-1], tuple):
        of_numbers = not any(getattr(each, "ndim", 0) for each in y)
        reader = replace(reader, stacks=True) if of_numbers else reader  # as from zip(*samples)
    arrays = Arrays.of(*reader.split(data, place), place)
    if chosen is not None and ((chosen >= len(arrays)) | (chosen < -len(arrays))).any():
        raise InputError(
            f"{place}: its Subset has an index beyond the {len(arrays):,} rows there are."
        )
    return replace(arrays, chosen=chosen)


def tables(data: Any) -> list[tuple[Any, Any]]:
    """The pandas objects among a client's columns, each with its path."""
    parts = tree_leaves_with_path(data, is_leaf=_is_column) if is_columns(data) else []
    return [(path, part) for path, part in parts if hasattr(part, "iloc")]


def by_index(part: Any, columns: Any, place: str) -> Any:
    """A pandas object in the order of the first one in `columns`, if they hold the same rows."""
    if not hasattr(part, "iloc"):
        return part
    first = next((table for _, table in tables(columns)), part)
    index = first.index
    if part.index.equals(index) or len(part) != len(index) or set(part.index) != set(index):
        return part
    if index.is_unique and is_labelled(part) and is_labelled(first):
        return part.loc[index]
    # An index of 0, 1, 2, … may be a reset one, and then it is the positions that are right.
    warnings.warn(
        f"{place}: its pandas objects have the same index in different orders, and their rows "
        "are matched by position. To match them by index give y.loc[x.index]; if the "
        "positions are right, give y.to_numpy().",
        stacklevel=2,
    )
    return part


def _is_column(value: Any) -> bool:
    """A list is a column of values, unless it holds pandas objects."""
    return isinstance(value, list) and not any(hasattr(each, "iloc") for each in value)


def _by_row(columns: Any, place: str) -> Any:
    """Columns as a Dataset of samples."""
    if not isinstance(columns, Mapping | tuple):
        return columns.to_numpy() if hasattr(columns, "iloc") else columns
    given = columns.values() if isinstance(columns, Mapping) else columns
    parts = [_by_row(each, place) for each in given]
    if len(lengths := set(map(len, parts))) != 1:
        raise InputError(f"{place}: its parts have {sorted(lengths)} rows. Give each as many.")
    if isinstance(columns, Mapping):
        return torch_data.StackDataset(**dict(zip(columns, parts, strict=True)))
    return torch_data.StackDataset(*parts)


def _sampled(loader: torch_data.DataLoader[Any], place: str) -> torch_data.Subset[Any]:
    """The samples of one epoch. The loader's order and its batch size play no part."""
    dataset: Any = loader.dataset
    if isinstance(dataset, torch_data.IterableDataset) or loader.batch_sampler is None:
        raise InputError(
            f"{place} is a DataLoader over a stream or over whole batches. Give a Dataset of "
            "single samples that has a length and can be indexed."
        )
    plain = type(loader.batch_sampler) is torch_data.BatchSampler
    sampler: Any = getattr(loader.batch_sampler, "sampler", None) if plain else loader.batch_sampler
    if type(sampler) is torch_data.SubsetRandomSampler:
        return torch_data.Subset(dataset, [int(row) for row in sampler.indices])
    if type(sampler) in (torch_data.SequentialSampler, torch_data.RandomSampler):
        return torch_data.Subset(dataset, range(len(sampler.data_source)))
    sampler = copy.deepcopy(sampler, {id(dataset): dataset})  # drawing moves its generator
    once, again = (
        sorted(map(int, sampler if plain else chain.from_iterable(sampler))) for _ in range(2)
    )
    if once != again or isinstance(sampler, torch_data.WeightedRandomSampler):
        raise InputError(
            f"{place} is a DataLoader whose {type(sampler).__name__} draws other rows in each "
            "epoch, so it has no fixed loss. Give its .dataset, and any weights as sample_weight."
        )
    return torch_data.Subset(dataset, once)


def _check_dataset(data: Any, place: str) -> None:
    indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if (
        not indexed
        or isinstance(data, torch_data.IterableDataset | str)
        or hasattr(data, "__array__")
    ):
        raise InputError(
            f"{place} is a {type(data).__name__}, but should be a pair (x, y), a DataLoader, "
            "or a Dataset that has a length and can be indexed."
        )
