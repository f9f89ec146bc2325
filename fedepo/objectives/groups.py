"""Groups that cut across clients, such as a sex or an age band: which row belongs to which."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from fedepo.arrays import Array, Indices, digest
from fedepo.errors import listing
from fedepo.splits import TRAIN

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: The group of rows that name none.
BLANK = "(blank)"
#: Between the parts of an intersection's name.
JOINT = " & "


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's group. This travels with the rows, and never to the server."""

    #: Those with training rows, which can be objectives; and those seen only in other rows.
    names: Sequence[str]
    unseen: Sequence[str]
    #: By split, each row's index into all the names.
    ids: Mapping[str, Indices]
    #: Each client's number of training rows.
    client_sizes: Indices
    #: True for each group's first training row. It is never held out, so no fit lacks a group.
    spared: Array
    #: Whether they are the objectives, or only reported.
    optimised: bool = True

    @classmethod
    def of(cls, labels: Mapping[str, Array], client_sizes: Indices) -> Self:
        """From each row's group as text, by split. A held-out split may be missing."""
        names, first = np.unique(labels[TRAIN], return_index=True)
        every = np.unique(np.concatenate(list(labels.values())))
        order = np.argsort(~np.isin(every, names), kind="stable")
        place = np.argsort(order)
        spared = np.zeros(len(labels[TRAIN]), dtype=bool)
        spared[first] = True
        return cls(
            names.tolist(),
            every[order[len(names) :]].tolist(),
            {split: place[np.searchsorted(every, own)] for split, own in labels.items()},
            client_sizes,
            spared,
        )

    @property
    def all_names(self) -> list[str]:
        return [*self.names, *self.unseen]

    @cached_property
    def sizes(self) -> Indices:
        return self.split_sizes(TRAIN)

    def split_sizes(self, split: str) -> Indices:
        """For each of `names`."""
        count = len(self.names)
        return np.bincount(self.ids.get(split, np.empty(0, int)), minlength=count)[:count]

    def labels(self, split: str) -> Array:
        return np.array(self.all_names)[self.ids[split]]

    @cached_property
    def cells(self) -> "csr_array":
        """Clients × groups: the numbers of training rows. The server knows this much."""
        from scipy.sparse import csr_array

        ids, sizes = self.ids[TRAIN], self.client_sizes
        owners = np.repeat(np.arange(len(sizes)), sizes)
        return csr_array((np.ones_like(ids), (owners, ids)), shape=(len(sizes), len(self.names)))

    def subset(self, members: Indices, rows: Mapping[str, Indices]) -> Self:
        """Those of some clients' rows, under the same numbering."""
        return replace(
            self,
            ids={split: ids[rows[split]] for split, ids in self.ids.items()},
            client_sizes=self.client_sizes[members],
            spared=self.spared[rows[TRAIN]],
        )

    def fingerprint(self) -> str:
        return digest([np.array(self.all_names), *self.ids.values()])

    def counts(self, clients: Sequence[str]) -> "GroupCounts":
        table, count = self.cells.tocoo(), len(self.all_names)
        sizes = {split: np.bincount(ids, minlength=count) for split, ids in self.ids.items()}
        return GroupCounts(clients, self.all_names, (table.row, table.col, table.data), sizes)

    def within(self, whole: "MergedGroups", clients: Indices) -> "Groups":
        """Those of some clients, numbered as among all the clients."""
        places = {name: place for place, name in enumerate(whole.all_names)}
        numbers = np.array([places[name] for name in self.all_names])
        ids = {split: numbers[self.ids.get(split, np.empty(0, int))] for split in whole.ids}
        owners = np.repeat(clients, self.client_sizes)
        spared = self.spared & (whole.first_clients[ids[TRAIN]] == owners)
        return Groups(whole.names, whole.unseen, ids, self.client_sizes, spared)

    def notes(self) -> list[str]:
        """What the user should know about them."""
        notes = []
        if BLANK in self.names:
            count = self.sizes[list(self.names).index(BLANK)]
            rows = "1 training row names" if count == 1 else f"{count:,} training rows name"
            notes.append(f'{rows} no group. Such rows form the group "{BLANK}".')
        if self.unseen:
            notes.append(
                f"no training row belongs to {listing(self.unseen)}. Such a group is reported, "
                "but cannot be optimised."
            )
        return notes


class GroupCounts(NamedTuple):
    """What the driver learns of some clients' groups."""

    clients: Sequence[str]
    groups: Sequence[str]
    #: An index into each of those, and the number of training rows that the two share.
    cells: tuple[Indices, Indices, Indices]
    #: By split and by group.
    sizes: Mapping[str, Indices]


@dataclass(frozen=True, eq=False, kw_only=True)
class MergedGroups(Groups):
    """The groups of rows that are elsewhere. No row has an entry here."""

    table: "csr_array"
    totals: Mapping[str, Indices]

    @classmethod
    def of_counts(cls, parts: Sequence[GroupCounts], clients: Sequence[str]) -> Self:
        from scipy.sparse import csr_array

        names = sorted({part.groups[group] for part in parts for group in part.cells[1].tolist()})
        unseen = sorted({name for part in parts for name in part.groups}.difference(names))
        of_group = {name: place for place, name in enumerate([*names, *unseen])}
        of_client = {name: place for place, name in enumerate(clients)}
        totals: dict[str, Indices] = {}
        cells = []
        for part in parts:
            groups = np.array([of_group[name] for name in part.groups])
            owners = np.array([of_client[name] for name in part.clients])
            cells.append((owners[part.cells[0]], groups[part.cells[1]], part.cells[2]))
            for split, sizes in part.sizes.items():
                totals.setdefault(split, np.zeros(len(of_group), int))[groups] += sizes
        rows, columns, counts = map(np.concatenate, zip(*cells, strict=True))
        table = csr_array((counts, (rows, columns)), shape=(len(clients), len(names)))
        ids = dict.fromkeys(totals, np.empty(0, int))
        return cls(names, unseen, ids, table.sum(1), np.empty(0, bool), table=table, totals=totals)

    @cached_property
    def cells(self) -> "csr_array":
        return self.table

    @cached_property
    def first_clients(self) -> Indices:
        """The client that has each group's first training row."""
        by_group = self.table.tocsc()
        return np.asarray(np.minimum.reduceat(by_group.indices, by_group.indptr[:-1]))

    def split_sizes(self, split: str) -> Indices:
        count = len(self.names)
        return self.totals.get(split, np.zeros(count, int))[:count]

    def subset(self, members: Indices, rows: Mapping[str, Indices]) -> Self:
        return self


def group_labels(columns: Sequence[Any]) -> Array:
    """Each row's group as text, from one or more columns. Several give their intersections."""
    import pandas as pd

    parts = []
    for column in columns:
        codes, values = pd.factorize(np.asarray(column, dtype=object))
        parts.append(np.array([*map(_text, values), BLANK], dtype=object)[codes])
    return np.array([JOINT.join(row) for row in zip(*parts, strict=True)], dtype=str)


def _text(value: Any) -> str:
    """One blank turns a column of integers into floats, which must not rename its groups."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if whole else value).strip() or BLANK
