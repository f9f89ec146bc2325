"""Clients whose rows are loaded where they compute. The driver merges summaries of them."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from torch import nn

from fedepo.arrays import Indices, digest
from fedepo.errors import ClientError
from fedepo.objectives.clients import Clients
from fedepo.objectives.groups import GroupCounts, MergedGroups
from fedepo.objectives.linear import LinearForm
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.folds import Folds
from fedepo.objectives.neural.batches.store import Rows, offsets_of
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.probe import ModelProfile
from fedepo.objectives.parts import Part, Parts, Recipe
from fedepo.objectives.worker import Worker
from fedepo.splits import SPLITS, TRAIN

#: By client, and by what they are called in a message.
Digests = Mapping[str, Mapping[str, str]]


class HeldRows(NamedTuple):
    """The state of a part that has loaded its rows."""

    clients: TorchClients
    digests: Digests

    @classmethod
    def of(cls, clients: TorchClients, by_split: Mapping[str, Sequence[str]]) -> "HeldRows":
        """`by_split` has a digest of each client's rows."""
        digests = {
            name: {
                f"{words} data": by_split[split][k] if split in by_split else ""
                for split, words in SPLITS.items()
            }
            | {"groups": _groups_digest(clients, k)}
            for k, name in enumerate(clients.names)
        }
        return cls(clients, digests)


def _groups_digest(clients: TorchClients, client: int) -> str:
    """It does not depend on how the groups are numbered, and so on the part's other clients."""
    if (groups := clients.groups) is None:
        return ""
    arrays, names = [], groups.all_names
    for split, ids in groups.ids.items():
        own = ids[slice(*clients.data[split].offsets[client : client + 2])]
        used, first, codes = np.unique(own, return_index=True, return_inverse=True)
        arrays += [first[codes], np.array([names[group] for group in used[np.argsort(first)]])]
    return digest(arrays)


class Findings(NamedTuple):
    """What trying the model on one part has shown."""

    criterion: Criterion
    profile: ModelProfile
    #: Whether the rows suit the model's `linear_form`.
    linear: bool
    two_classes: bool
    groups_that_count: set[str]

    @classmethod
    def of(cls, clients: TorchClients) -> "Findings":
        grouped = clients.groups is not None
        return cls(
            clients.criterion,
            clients.profile,
            clients.linear_form(sys.maxsize) is not None,
            grouped and clients.has_two_classes(),
            clients.groups_that_count() if grouped else set(),
        )

    @classmethod
    def merged(cls, parts: Sequence["Findings"]) -> "Findings":
        """All take the loss as the first has read it."""
        return parts[0]._replace(
            profile=ModelProfile.merged([part.profile for part in parts]),
            linear=all(part.linear for part in parts),
            groups_that_count=set().union(*(part.groups_that_count for part in parts)),
        )


@dataclass
class AbsentRows(Rows):
    """What is known of rows that are elsewhere."""

    offsets: Indices
    lazy: bool = False
    random: bool = False

    def take(self, rows: slice | Indices) -> Batch:
        raise NotImplementedError("these rows are in another process")

    def subset(self, members: Indices) -> Self:
        return replace(self, offsets=offsets_of(self.sizes[members]))


@dataclass(kw_only=True)
class DeferredClients(TorchClients):
    """A process that opens them, and does not hold their rows yet, follows the recipe."""

    findings: Findings
    #: The groups' `fold_sizes` under the run's seed.
    group_folds: tuple[Indices, Indices] | None
    recipe: Recipe | None
    parts: Parts | None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.read_only = False  # any arrays in the recipe are read as the user's own

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parts": None}

    def subset(self, members: Indices) -> Self:
        assert self.recipe is not None
        names = [self.names[member] for member in members]
        data = {split: rows.subset(members) for split, rows in self.data.items()}
        recipe = self.recipe.of(names)
        return replace(self, names=names, data=data, ids=self.ids[members], recipe=recipe)

    def holding(self, part: Part) -> TorchClients:
        held = part.state.clients
        groups = self.groups and replace(held.groups, optimised=self.groups.optimised)
        own = {each.name: getattr(self, each.name) for each in fields(TorchClients)}
        own.update(data=held.data, groups=groups)
        return TorchClients(**own)

    def open(self, threads: int | None, device: str) -> AbstractContextManager[Worker]:  # type: ignore[override]
        assert self.recipe is not None
        return self.holding(self.recipe.replay()).open(threads, device)

    def groups_that_count(self) -> set[str]:
        return self.findings.groups_that_count

    def has_two_classes(self) -> bool:
        return self.findings.two_classes

    def fold_sizes(self, seed: int) -> tuple[Indices, Indices]:
        if self.group_folds and self.groups and self.groups.optimised:
            return self.group_folds
        return Clients.fold_sizes(self, seed)

    def _rows_suit(self, form: LinearForm) -> bool:
        return self.findings.linear


class _Summary(NamedTuple):
    names: Sequence[str]
    data: Mapping[str, AbsentRows]
    groups: GroupCounts | None
    digests: Digests


def gathered(
    parts: Parts, names: Sequence[str], module: nn.Module, l2: float, found: Findings, seed: int
) -> TorchClients:
    """The clients of parts that are `HeldRows`, for a run with this seed."""
    summaries = parts.ask(_summary)
    places = {name: place for place, name in enumerate(names)}
    data: dict[str, Rows] = {}
    for split in SPLITS:
        sizes, lazy, random = np.zeros(len(names), np.int64), False, False
        for part in summaries:
            if rows := part.data.get(split):
                sizes[[places[name] for name in part.names]] = rows.sizes
                lazy, random = lazy or rows.lazy, random or rows.random
                data[split] = AbsentRows(offsets_of(sizes), lazy, random)
    counts = [part.groups for part in summaries if part.groups]
    groups = MergedGroups.of_counts(counts, names) if counts else None
    digests = {name: own for part in summaries for name, own in part.digests.items()}
    folds = np.sum(parts.ask(_settle, digests, places, list(data), groups, seed), axis=0)
    clients = DeferredClients(
        module,
        found.criterion,
        l2,
        names,
        data,
        found.profile,
        np.arange(len(names)),
        groups=groups,
        digests={
            key: digest([np.array([digests[name][key] for name in names])])
            for key in digests[names[0]]
        },
        findings=found,
        group_folds=(folds[0], folds[1]) if groups else None,
        recipe=parts.recipe,
        parts=parts,
    ).with_metrics(())
    return clients.holding(parts.here) if parts.recipe is None else clients


def _summary(part: Part) -> _Summary:
    clients, digests = part.state
    data = {
        split: AbsentRows(rows.offsets, rows.lazy, rows.random)
        for split, rows in clients.data.items()
    }
    groups = clients.groups and clients.groups.counts(clients.names)
    return _Summary(clients.names, data, groups, digests)


def _settle(
    part: Part,
    digests: Digests,
    places: Mapping[str, int],
    splits: Sequence[str],
    groups: MergedGroups | None,
    seed: int,
) -> tuple[Indices, ...]:
    """Take on the splits and the groups of the whole. Returns the groups' sizes in the folds."""
    clients = part.state.clients
    for name, own in part.state.digests.items():
        if changed := [what for what, was in digests[name].items() if own[what] != was]:
            raise ClientError(
                f'client "{name}" was loaded again by a new actor, and its {" and ".join(changed)} '
                "changed. It must give the same rows in the same order each time: leave its files "
                "as they are, and seed what it draws."
            )
    nothing = clients.data[TRAIN].select(np.empty(0, np.int64))
    clients.data = {split: clients.data.get(split, nothing) for split in splits}
    if groups is None:
        return ()
    ids = np.array([places[name] for name in clients.names])
    clients.groups = clients.groups.within(groups, ids)
    return Folds(clients.data, ids, seed, clients.groups).group_sizes()
