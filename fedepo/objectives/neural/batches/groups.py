"""Reads the groups that a user gives in Python, for the rows of each client."""

from collections.abc import Mapping
from operator import length_hint
from typing import Any

import numpy as np

from fedepo.arrays import Array
from fedepo.errors import InputError
from fedepo.objectives.groups import group_labels
from fedepo.objectives.neural.batches.forms import by_index
from fedepo.objectives.neural.batches.store import Rows
from fedepo.splits import SPLITS, TRAIN


def labels_from(
    given: Mapping[str, Mapping[str, Any]],
    splits: Mapping[str, Mapping[str, Any]],
    data: Mapping[str, Rows],
) -> dict[str, Array]:
    """Each row's group. `given` and `splits` hold groups and data, by split and by client."""
    labels = {}
    for split, own in given.items():
        key = "groups" if split == TRAIN else f"{split}_groups"
        if split not in data and any(x is not None and length_hint(x, 1) for x in own.values()):
            raise InputError(f"{key} is given, but there are no {SPLITS[split]} rows.")
        if own and split in data:
            sizes = zip(splits[TRAIN], data[split].sizes.tolist(), strict=True)
            labels[split] = np.concatenate([
                _labels(own.get(name), splits[split].get(name), size, f'{key} of client "{name}"')
                for name, size in sizes
            ])  # fmt: skip
    return labels


def _labels(given: Any, data: Any, size: int, place: str) -> Array:
    if given is None and size:
        raise InputError(f"{place} is missing. Give a group for each of its {size:,} rows.")
    given = by_index([] if given is None else given, data, place)
    values = np.asarray(given.tolist() if hasattr(given, "detach") else given, dtype=object)
    if values.ndim not in (1, 2) or len(values) != size or 0 in values.shape[1:]:
        raise InputError(
            f"{place} has shape {values.shape}, but the client has {size:,} rows. Give one value "
            "for each row, or several columns for their intersections."
        )
    return group_labels([values] if values.ndim == 1 else list(values.T))
