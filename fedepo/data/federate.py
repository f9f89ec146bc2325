"""Turns a source's pool of rows into each client's training, validation and test sets."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.data.base import OWN_SPLITS, Impute, Pool, Source, Task, UserFiles
from fedepo.data.groups import group_ids, with_every_group
from fedepo.data.labels import quantities, with_task
from fedepo.data.partitions import IID, Dirichlet, Partition, rows_by_value, share_out
from fedepo.errors import InputError, listing
from fedepo.randomness import Purpose, stream
from fedepo.splits import TEST, TRAIN, VALIDATION, hold_out

_DEFAULT_TEST_FRACTION = 0.2


class Split(NamedTuple):
    """Rows, one client after another: client k has rows offsets[k] to offsets[k + 1]."""

    x: Array
    y: Array
    offsets: Indices


@dataclass(frozen=True)
class FederatedData:
    """The clients' data, and the settings that made it with every default filled in."""

    names: Sequence[str]
    #: Training and test rows, be the latter none; and validation rows if there are any.
    splits: Mapping[str, Split]
    classes: Sequence[str] | None
    preprocessing: Mapping[str, Any] | None
    notes: Sequence[str]
    partition: Partition | None
    test_fraction: float
    #: By split, the columns of `Pool.groups`. Empty if there are none.
    groups: Mapping[str, Sequence[Array]]
    #: For classes: clients × classes, the numbers of training rows.
    label_counts: Array | None
    #: For regression: the mean and the standard deviation of all clients' training labels.
    label_moments: tuple[float, float] | None

    def without_rows(self) -> Self:
        splits = {
            split: Split(x[:0].copy(), y[:0].copy(), offsets)
            for split, (x, y, offsets) in self.splits.items()
        }
        return replace(self, splits=splits, groups={})

    @classmethod
    def merged(cls, parts: Sequence[Self], order: Sequence[str]) -> Self:
        """Of parts `without_rows` that were read as peers. The clients are put in this order."""
        places = {name: k for k, name in enumerate(name for part in parts for name in part.names)}
        names = [name for name in order if name in places]

        def by_client(arrays: Sequence[Any]) -> Array:
            return np.asarray(np.concatenate(arrays)[[places[name] for name in names]])

        splits = {}
        for split, first in parts[0].splits.items():
            sizes = by_client([np.diff(part.splits[split].offsets) for part in parts])
            splits[split] = first._replace(offsets=np.concatenate([[0], np.cumsum(sizes)]))
        counts = by_client([part.label_counts for part in parts]) if parts[0].classes else None
        return replace(parts[0], names=names, splits=splits, label_counts=counts)

    @property
    def train(self) -> Split:
        return self.splits[TRAIN]

    @property
    def test(self) -> Split:
        return self.splits[TEST]


def federate(
    source: Source,
    partition: Partition | None,
    seed: int,
    dtype: str,
    tuning: float = 0.0,
    task: Task | None = None,
    impute: Impute = "mean",
) -> FederatedData:
    """Read, and then `federate_pool`."""
    pool = source.read(stream(seed, Purpose.DATA))
    return federate_pool(source, partition, seed, dtype, tuning, task, impute, pool)


def federate_pool(
    source: Source,
    partition: Partition | None,
    seed: int,
    dtype: str,
    tuning: float,
    task: Task | None,
    impute: Impute,
    pool: Pool,
) -> FederatedData:
    """Deal, split and encode.

    With `tuning` the test rows are left out, and that share of the training rows is held out for
    validation unless the source says how. `task` says what a label of numbers means where the
    source does not, and `impute` what a regression takes for an unknown category.
    """
    peers = pool.peers
    if isinstance(source, UserFiles):
        pool = with_task(pool, source.task or task)
    own = np.zeros(len(pool.labels), int) if pool.splits is None else pool.splits
    own_rows: list[Indices] = [np.flatnonzero(own == k) for k in range(len(OWN_SPLITS))]
    train, test, validation = own_rows
    fraction = source.test_fraction
    if fraction is None:
        tested = len(test) or getattr(source, "test_path", None)
        fraction = 0.0 if tested else _DEFAULT_TEST_FRACTION
    if not peers.any(len(train)):
        raise InputError(f'data.source "{source.name}" gave no training row.')

    if pool.owners is None:
        usual = IID() if pool.classes is None else Dirichlet()
        partition = partition or (IID(1) if pool.groups else usual)
        rng = stream(seed, Purpose.PARTITION)
        owners, names = _deal(pool, partition, train, (test, validation), rng)
        if partition.separate_test:
            owners[test] = _deal_apart(pool, partition, test[: 0 if fraction else None], names, rng)
        if partition.max_rows:
            kept = rng.permutation(train)
            by_client = [kept[rows[: partition.max_rows]] for rows in rows_by_value(owners[kept])]
            train = np.sort(np.concatenate(by_client))
    elif partition is None:
        owners, names = pool.owners, pool.clients
    else:
        raise InputError(
            f'[partition] does not apply: this "{source.name}" data has clients of its own.'
        )
    if untrained := np.flatnonzero(np.bincount(owners[train], minlength=len(names)) == 0).tolist():
        raise InputError(
            f"client {listing([names[k] for k in untrained])} has no training row. "
            "Check that the training data has it, spelt in the same way."
        )

    ids = group_ids(pool.groups, "data.group", peers) if pool.groups else None

    def split_off(rows: Indices, share: float, purpose: Purpose) -> tuple[Indices, Indices]:
        parts = hold_out(rows, owners, share, stream(seed, purpose), peers)
        return parts if ids is None else with_every_group(*parts, ids, owners, peers)

    notes = list(pool.notes)
    if fraction:
        if peers.any(len(test)):
            notes.append("data.test_fraction is set, so the data's own test rows are not used.")
        train, test = split_off(train, fraction, Purpose.TEST_SPLIT)
    _check_classes(pool, train, test, TEST)
    _check_classes(pool, train, validation, VALIDATION)
    if getattr(source, "validation_path", None) and not peers.any(len(validation)):
        raise InputError("data.validation_path has no row with a label and a client.")
    held_out = {TEST: test[:0] if tuning else test}
    if not peers.any(len(validation)) and (share := source.validation_fraction or tuning):
        train, validation = split_off(train, share, Purpose.VALIDATION_SPLIT)
        if source.validation_fraction and not peers.any(len(validation)):
            if ids is not None and peers.sum(len(train)) == len(peers.union(ids[train])):
                raise InputError(
                    "data.validation_fraction leaves no validation row: each group keeps one "
                    "training row, and none has more. Is data.group right?"
                )
            raise InputError(
                f"data.validation_fraction = {share:g} leaves no validation row: it is a share of "
                f"each client's training rows, and none has more than "
                f"{peers.reduce(max, np.bincount(owners[train]).max()):,}. Raise it, or leave it "
                "out."
            )
    if tuning or peers.any(len(validation)):
        held_out = {VALIDATION: validation} | held_out
    chosen = {
        split: rows[np.argsort(owners[rows], kind="stable")]
        for split, rows in ({TRAIN: train} | held_out).items()
    }
    train, *others = chosen.values()
    impute = impute if pool.classes is None else None
    encoded = pool.features.encode(train, np.concatenate(others), dtype, impute)
    inputs = [
        encoded.train,
        *np.split(encoded.held_out, np.cumsum([len(x) for x in others[:-1]], dtype=int)),
    ]
    counts, moments = None, None
    if pool.classes is None:
        labels = quantities(pool.labels, dtype, peers)
        with np.errstate(over="ignore"):
            moments = peers.moments(labels[train], owners[train])
    else:
        labels = pool.labels.astype(np.int64)
        counts = np.zeros((len(names), len(pool.classes)), np.int64)
        np.add.at(counts, (owners[train], labels[train]), 1)
    clients = np.arange(len(names) + 1)
    return FederatedData(
        names=names,
        splits={
            split: Split(x, labels[rows], np.searchsorted(owners[rows], clients))
            for (split, rows), x in zip(chosen.items(), inputs, strict=True)
        },
        classes=pool.classes,
        preprocessing=encoded.preprocessing,
        notes=[*notes, *encoded.notes],
        partition=partition,
        test_fraction=fraction,
        groups={
            split: [column[rows] for column in pool.groups.values()]
            for split, rows in chosen.items()
            if pool.groups
        },
        label_counts=counts,
        label_moments=moments,
    )


def _check_classes(pool: Pool, train: Indices, held: Indices, split: str) -> None:
    if pool.classes is None:
        return
    found, trained = (pool.peers.union(np.unique(pool.labels[x]).tolist()) for x in (held, train))
    if unseen := [pool.classes[k] for k in sorted(found - trained)]:
        warnings.warn(
            f"only {split} rows have the class {listing(unseen)}, so the model cannot learn it. "
            "Is it spelt differently in the training rows?",
            stacklevel=3,
        )


def _deal(
    pool: Pool,
    partition: Partition,
    train: Indices,
    held_out: Sequence[Indices],
    rng: np.random.Generator,
) -> tuple[Indices, Sequence[str]]:
    """Deal the training rows, then each class's held-out rows in the same proportions."""
    owners = np.empty(len(pool.labels), dtype=np.int64)
    owners[train], names = partition.deal(pool.labels[train], pool.classes, rng)
    strata = np.zeros(len(owners)) if pool.classes is None else pool.labels
    trained = {strata[train[rows[0]]]: train[rows] for rows in rows_by_value(strata[train])}
    for group in (held[rows] for held in held_out for rows in rows_by_value(strata[held])):
        alike = trained.get(strata[group[0]], train)
        shares = np.bincount(owners[alike], minlength=len(names))
        owners[group] = share_out(len(group), shares.astype(float), rng)
    return owners, names


def _deal_apart(
    pool: Pool, partition: Partition, test: Indices, names: Sequence[str], rng: np.random.Generator
) -> Indices:
    if len(test) >= len(names):
        owners, dealt_to = partition.deal(pool.labels[test], pool.classes, rng)
        if dealt_to == names:
            return owners
    raise InputError(
        "partition.separate_test needs test rows of the data's own for every client. Remove it, "
        "or data.test_fraction."
    )
