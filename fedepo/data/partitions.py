"""Ways to deal a pool's training rows to clients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from pydantic import PositiveInt

from fedepo.arrays import Array, Floats, Indices
from fedepo.config import Config, Positive, Size, at_most
from fedepo.data.limits import LIMITS
from fedepo.errors import InputError

_MOST_ROWS_DEALT = 2 * 10**8  # over all the draws for `min_rows`: some ten seconds


@dataclass(frozen=True)
class Partition(Config, ABC):
    """The `[partition]` table of a scenario."""

    #: Keep at most this many of each client's training rows, drawn at random.
    max_rows: Size | None = field(default=None, kw_only=True)
    #: Deal the test rows by a draw of their own, and not in the proportions of the training rows.
    separate_test: bool = field(default=False, kw_only=True)

    @abstractmethod
    def deal(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> tuple[Indices, Sequence[str]]:
        """Each row's client, and the clients' names. No client is left empty."""

    def _need_classes(self, classes: Sequence[str] | None) -> Sequence[str]:
        if classes is None:
            raise InputError(
                f'partition.kind "{self.name}" needs classes, but the label is a number. Use "iid".'
            )
        return classes


@dataclass(frozen=True)
class ByLabel(Partition):
    """One client per class, or per run of classes."""

    name = "by-label"

    #: How many classes each client takes, in the classes' order.
    classes_per_client: Annotated[tuple[Size, ...], at_most(LIMITS["clients"])] | None = None

    def deal(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> tuple[Indices, Sequence[str]]:
        names = self._need_classes(classes)
        present, owners = np.unique(labels, return_inverse=True)
        counts = self.classes_per_client or [1] * len(present)
        if sum(counts) != len(present):
            raise InputError(
                f"partition.classes_per_client adds up to {sum(counts):,}, but the rows have "
                f"{len(present):,} classes. Give each class to one client."
            )
        runs = np.split(present, np.cumsum(counts)[:-1])
        clients = np.repeat(np.arange(len(counts)), counts)
        return clients[owners], [" + ".join(names[label] for label in run) for run in runs]


@dataclass(frozen=True)
class Counted(Partition):
    """The base of the partitions that take the number of clients."""

    clients: Annotated[PositiveInt, at_most(LIMITS["clients"])] = 10

    def deal(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> tuple[Indices, Sequence[str]]:
        if self.clients > len(labels):
            raise InputError(
                f"partition.clients is {self.clients:,}, but there are only {len(labels):,} "
                "rows to deal. Use fewer clients."
            )
        owners = _fill_empty(self._owners(labels, classes, rng), self.clients, rng)
        return owners, [f"client-{client}" for client in range(self.clients)]

    @abstractmethod
    def _owners(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> Indices:
        """Each row's client. Some clients may get no row."""


@dataclass(frozen=True)
class IID(Counted):
    """Equal clients, with rows drawn at random."""

    name = "iid"

    def _owners(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> Indices:
        return rng.permutation(len(labels)) % self.clients


@dataclass(frozen=True)
class Dirichlet(Counted):
    """Each class is shared out by a Dirichlet(alpha) draw: the smaller alpha, the more skew."""

    name = "dirichlet"

    alpha: Positive = 0.3
    #: Whether a client that already holds an equal share of the rows is left out of later classes.
    self_balancing: bool = False
    #: Draw again until every client has this many rows.
    min_rows: Size | None = None

    def _owners(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> Indices:
        self._need_classes(classes)
        owners, by_class = np.empty(len(labels), dtype=np.int64), rows_by_value(labels)
        full = len(labels) / (self.clients if self.self_balancing else 1)
        for _ in range(max(1, _MOST_ROWS_DEALT // max(len(labels), 10_000))):
            sizes = np.zeros(self.clients, int)
            for rows in by_class:
                takers = np.flatnonzero(sizes < full)
                shares = _shares(len(takers), self.alpha, rng)
                owners[rows] = takers[share_out(len(rows), shares, rng)]
                sizes += np.bincount(owners[rows], minlength=self.clients)
            if sizes.min() >= (self.min_rows or 0):
                return owners
        raise InputError(
            f"partition.min_rows: no draw gave every client {self.min_rows:,} rows. Lower it or "
            "partition.clients, or raise partition.alpha."
        )


@dataclass(frozen=True)
class Shards(Counted):
    """Rows are sorted by label and cut into equal shards, and each client draws a few."""

    name = "shards"

    shards_per_client: Size = 2

    def _owners(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> Indices:
        shards = self.clients * self.shards_per_client
        if shards > len(labels):
            raise InputError(
                f"partition.clients × partition.shards_per_client is {shards:,}, but there are "
                f"only {len(labels):,} rows to deal. Lower either."
            )
        order = np.lexsort((rng.permutation(len(labels)), labels))
        shard = np.argsort(order) * shards // len(labels)
        return (rng.permutation(shards) % self.clients)[shard]


@dataclass(frozen=True)
class QuantitySkew(Counted):
    """Rows are drawn at random, and the clients' sizes from Dirichlet(alpha)."""

    name = "quantity-skew"

    alpha: Positive = 0.5

    def _owners(
        self, labels: Array, classes: Sequence[str] | None, rng: np.random.Generator
    ) -> Indices:
        return share_out(len(labels), _shares(self.clients, self.alpha, rng), rng)


def rows_by_value(values: Array) -> list[Indices]:
    """For each distinct value, in rising order, the rows that have it."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(values[order])) + 1) if len(values) else []


def share_out(count: int, shares: Floats, rng: np.random.Generator) -> Indices:
    """Owners for `count` rows, in random order, each within one row of its share."""
    edges = np.cumsum(shares / shares.sum())
    points = (rng.permutation(count) + rng.random()) / count
    return np.minimum(np.searchsorted(edges, points, side="right"), np.flatnonzero(shares)[-1])


def _shares(clients: int, alpha: float, rng: np.random.Generator) -> Floats:
    """A Dirichlet draw. A larger alpha would overflow, and the shares are long since equal."""
    return rng.dirichlet(np.full(clients, min(alpha, 1e300)))


def _fill_empty(owners: Indices, clients: int, rng: np.random.Generator) -> Indices:
    """Give each empty client one row, drawn from those that their owners can spare.

    Redrawing until no client is empty, the usual way, never ends for a small alpha.
    """
    empty = np.flatnonzero(np.bincount(owners, minlength=clients) == 0)
    if len(empty):
        order = rng.permutation(len(owners))
        _, kept = np.unique(owners[order], return_index=True)
        owners[rng.choice(np.delete(order, kept), len(empty), replace=False)] = empty
    return owners


_ALL: tuple[type[Partition], ...] = (ByLabel, IID, Dirichlet, Shards, QuantitySkew)
PARTITIONS = {partition.name: partition for partition in _ALL}
