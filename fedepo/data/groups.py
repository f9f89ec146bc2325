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
from fedepo.peers import ALONE, Peers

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


def group_ids(columns: Mapping[str, Array], key: str, peers: Peers = ALONE) -> Indices:
    """Numbers the groups, if there are not too many. `key` is the setting that gave them."""
    import pandas as pd

    ids: Indices = np.zeros(1, np.int64)
    doubt = ""
    for name, column in columns.items():
        codes, values = _factorized(column, peers)
        ids, groups = _factorized(ids * len(values) + codes, peers)
        numbers = pd.to_numeric(pd.Series(values, dtype=str).str.replace(",", "."), errors="coerce")
        if (count := numbers.count()) > _FEW:
            doubt = (
                f'Column "{name}" looks continuous, with {count:,} different numbers. If it is a '
                "measurement, such as an age, cut it into a few bands."
            )
    sizes = peers.sum(np.bincount(ids, minlength=len(groups)))
    within("groups", len(sizes), key, doubt or "Merge the rare ones, or use fewer columns.")
    if not doubt and len(sizes) > _FEW and np.median(sizes) <= 2:
        doubt = "Most have only a row or two, so noise decides which is worst. Merge the rare ones."
    if doubt:
        warnings.warn(f"{key} gives {len(sizes):,} groups. {doubt}", stacklevel=3)
    return ids


def _factorized(column: Array, peers: Peers) -> tuple[Indices, Array]:
    """Each row's index into the values that any process has."""
    import pandas as pd

    codes, own = pd.factorize(column, use_na_sentinel=False)
    if not peers.spread:
        return codes, own
    values = np.array(sorted(peers.union(own.tolist())), own.dtype)
    return np.searchsorted(values, own)[codes], values


def with_every_group(
    kept: Indices, held: Indices, ids: Indices, owners: Indices, peers: Peers
) -> tuple[Indices, Indices]:
    """A group whose rows were all held out gets the first of them back."""
    groups, first = np.unique(ids[held], return_index=True)
    first = first[~np.isin(groups, list(peers.union(np.unique(ids[kept]).tolist())))]
    places = peers.places(owners[held[first]])
    offers = peers.joined(zip(ids[held[first]].tolist(), places.tolist(), strict=True))
    earliest = dict(sorted(offers, reverse=True))
    back = first[places == [earliest[group] for group in ids[held[first]].tolist()]]
    return np.sort(np.concatenate([kept, held[back]])), np.delete(held, back)
