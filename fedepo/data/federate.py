"""Turns a source's pool of rows into each client's training and test sets."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.data.base import Pool, Source, Task, UserFiles
from fedepo.data.labels import with_task
from fedepo.data.partitions import IID, Dirichlet, Partition, rows_by_value, share_out
from fedepo.errors import InputError, listing
from fedepo.randomness import Purpose, stream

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
    train: Split
    test: Split
    classes: Sequence[str] | None
    preprocessing: Mapping[str, Any] | None
    notes: Sequence[str]
    partition: Partition | None
    test_fraction: float


def federate(
    source: Source,
    partition: Partition | None,
    seed: int,
    dtype: str,
    validation: float = 0.0,
    task: Task | None = None,
) -> FederatedData:
    """Read, deal, split and encode.

    With `validation`, that share of the training rows stands in for the test set, and the real
    test rows are left out altogether. This is the data on which to tune. `task` says what
    a label of numbers means where the source does not.
    """
    pool = source.read(stream(seed, Purpose.DATA))
    if isinstance(source, UserFiles):
        pool = with_task(pool, source.task or task)
    fraction = source.test_fraction
    if fraction is None:
        fraction = _DEFAULT_TEST_FRACTION if pool.is_test is None else 0.0
    is_test = np.zeros(len(pool.labels), bool) if pool.is_test is None else pool.is_test
    train: Indices = np.flatnonzero(~is_test)
    test: Indices = np.flatnonzero(is_test)
    if not len(train):
        raise InputError(f'data.source "{source.name}" gave no training row.')

    if pool.owners is None:
        partition = partition or (IID() if pool.classes is None else Dirichlet())
        owners, names = _deal(pool, partition, train, test, stream(seed, Purpose.PARTITION))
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

    notes = list(pool.notes)
    if fraction:
        if len(test):
            notes.append("data.test_fraction is set, so the data's own test rows are not used.")
        train, test = _hold_out(train, owners, fraction, stream(seed, Purpose.TEST_SPLIT))
    _check_classes(pool, train, test)
    if validation:
        train, test = _hold_out(train, owners, validation, stream(seed, Purpose.VALIDATION_SPLIT))
    train, test = (rows[np.argsort(owners[rows], kind="stable")] for rows in (train, test))
    encoded = pool.features.encode(train, test, dtype)
    labels = pool.labels.astype(dtype if pool.classes is None else np.int64)
    clients = np.arange(len(names) + 1)
    return FederatedData(
        names=names,
        train=Split(encoded.train, labels[train], np.searchsorted(owners[train], clients)),
        test=Split(encoded.test, labels[test], np.searchsorted(owners[test], clients)),
        classes=pool.classes,
        preprocessing=encoded.preprocessing,
        notes=[*notes, *encoded.notes],
        partition=partition,
        test_fraction=fraction,
    )


def _check_classes(pool: Pool, train: Indices, test: Indices) -> None:
    if pool.classes is None:
        return
    if unseen := [pool.classes[k] for k in np.setdiff1d(pool.labels[test], pool.labels[train])]:
        warnings.warn(
            f"only test rows have the class {listing(unseen)}, so the model cannot learn it. "
            "Is it spelt differently in the training rows?",
            stacklevel=3,
        )


def _deal(
    pool: Pool, partition: Partition, train: Indices, test: Indices, rng: np.random.Generator
) -> tuple[Indices, Sequence[str]]:
    """Deal the training rows, then each class's test rows in the same proportions."""
    owners = np.empty(len(pool.labels), dtype=np.int64)
    owners[train], names = partition.deal(pool.labels[train], pool.classes, rng)
    strata = np.zeros(len(owners)) if pool.classes is None else pool.labels
    trained = {strata[train[rows[0]]]: train[rows] for rows in rows_by_value(strata[train])}
    for group in rows_by_value(strata[test]):
        alike = trained.get(strata[test[group[0]]], train)
        shares = np.bincount(owners[alike], minlength=len(names))
        owners[test[group]] = share_out(len(group), shares.astype(float), rng)
    return owners, names


def _hold_out(
    rows: Indices, owners: Indices, fraction: float, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Split off a random share of each client's rows. Every client keeps at least one."""
    shuffled = rng.permutation(rows)
    shuffled = shuffled[np.argsort(owners[shuffled], kind="stable")]
    sizes = np.bincount(owners[rows])
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    held = rank < np.repeat(np.minimum(np.round(fraction * sizes), sizes - 1), sizes)
    return np.sort(shuffled[~held]), np.sort(shuffled[held])
