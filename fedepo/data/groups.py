"""The columns that put rows into groups, and the splits that leave each group a training row."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.config import Config
from fedepo.data.limits import within
from fedepo.data.tables.reading import Words, key_of, words
from fedepo.errors import InputError

_FEW = 20


@dataclass(frozen=True, kw_only=True)
class Grouping(Config):
    """The keys of a source whose rows have named columns."""

    #: The column of each row's group; or several, for their intersections.
    group: Words | None = None
    #: Whether the model also sees those columns, and so needs them to predict. By default not.
    group_as_feature: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        keys = set(map(key_of, self.group_columns))
        if self.group is not None and not (keys and len(keys) == len(self.group_columns)):
            raise InputError("group should name one column or more, and each only once.")
        if self.group_as_feature and not keys:
            raise InputError("group_as_feature needs data.group. Name the column there.")

    @property
    def group_columns(self) -> tuple[str, ...]:
        return () if self.group is None else words(self.group)


def group_ids(columns: Mapping[str, Array], key: str) -> Indices:
    """Numbers the groups, if there are not too many. `key` is the setting that gave them."""
    import pandas as pd

    ids, doubt = np.zeros(1, np.int64), ""
    for name, column in columns.items():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        ids = pd.factorize(ids * len(values) + codes)[0]
        numbers = pd.to_numeric(pd.Series(values, dtype=str).str.replace(",", "."), errors="coerce")
        if (count := numbers.count()) > _FEW:
            doubt = (
                f'Column "{name}" looks continuous, with {count:,} different numbers. If it is a '
                "measurement, such as an age, cut it into a few bands."
            )
    sizes = np.bincount(ids)
    within("groups", len(sizes), key, doubt or "Merge the rare ones, or use fewer columns.")
    if not doubt and len(sizes) > _FEW and np.median(sizes) <= 2:
        doubt = "Most have only a row or two, so noise decides which is worst. Merge the rare ones."
    if doubt:
        warnings.warn(f"{key} gives {len(sizes):,} groups. {doubt}", stacklevel=3)
    return ids


def with_every_group(kept: Indices, held: Indices, ids: Indices) -> tuple[Indices, Indices]:
    """A group whose rows were all held out gets the first of them back."""
    groups, first = np.unique(ids[held], return_index=True)
    back = first[~np.isin(groups, ids[kept])]
    return np.sort(np.concatenate([kept, held[back]])), np.delete(held, back)
