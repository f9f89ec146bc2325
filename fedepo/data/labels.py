"""Settles whether a label of numbers is a quantity or a set of classes."""

import warnings
from dataclasses import replace

import numpy as np

from fedepo.arrays import Array
from fedepo.data.base import Pool, Task
from fedepo.data.limits import LIMITS, within
from fedepo.errors import InputError
from fedepo.peers import ALONE, Peers

_FEW = 20
_DIGITS = 10


def with_task(pool: Pool, task: Task | None) -> Pool:
    """Without a task, two values or a few whole numbers are classes, and a note says so."""
    if pool.classes is None and task != "regression":
        peers, values = pool.peers, np.unique(pool.labels)
        count = peers.count_distinct(values)
        many = "about " * peers.is_estimate(count) + f"{count:,} different numbers"
        if peers.spread:  # any more could not be classes
            values = np.unique(peers.joined(values[: LIMITS["classes"] + 1].tolist()))
        whole, few = not np.any(values % 1), len(values) <= _FEW
        if task is None:
            task = "classification" if len(values) == 2 or (whole and few) else "regression"
            pool = replace(pool, notes=[*pool.notes, _explained(values, many, task)])
        if task == "regression":
            return pool
        way_out = 'For regression, use model.kind = "linear" or data.task = "regression".'
        if not (whole or few):
            raise InputError(
                f"the label has {many}, such as {values[values % 1 != 0][0]:g}, which cannot be "
                f"classes. {way_out}"
            )
        if np.abs(values).max() >= 2**53:
            raise InputError(
                "the label has numbers too long to be told apart. Put a table's label in "
                "data.categorical, or renumber the classes."
            )
        within("classes", count, "the label", way_out)
        names = [repr(float(value) + 0.0).removesuffix(".0") for value in values]
        pool = replace(pool, labels=np.searchsorted(values, pool.labels), classes=names)
    if pool.classes is not None and len(pool.classes) == 1:
        raise InputError(
            f'every row has the label "{pool.classes[0]}". Classification needs two classes.'
        )
    return pool


def quantities(labels: Array, dtype: str, peers: Peers = ALONE) -> Array:
    """A regression's labels, if `dtype` can hold their squares and tell them apart."""
    largest, limits = peers.reduce(max, float(np.abs(labels).max())), np.finfo(dtype)
    way_out = 'Rescale the label, or set dtype = "float64".'
    if largest > float(limits.max) ** 0.5:
        raise InputError(
            f"the label reaches {largest:g}, whose square is too large for {dtype}. "
            + (way_out if dtype == "float32" else "Rescale the label.")
        )
    step = largest * float(limits.eps)
    deviation = peers.moments(labels / (largest or 1), None)[1] * largest
    if dtype == "float32" and step > deviation / 50 > 0:
        warnings.warn(
            f"the label reaches {largest:g} but varies by only {deviation:.2g}, and float32 rounds "
            f"it and the predictions by up to {step / 2:.2g}. Subtract a constant from it, or set "
            'dtype = "float64".',
            stacklevel=3,
        )
    return labels.astype(dtype)


def _explained(values: Array, many: str, task: Task) -> str:
    """A note on the guess. It is also a warning where the numbers do not look like classes."""
    note = f"the label has {many}, so data.task is {task}."
    numbered = values[0] in (0, 1) and bool(np.all(values == values[0] + np.arange(len(values))))
    if task == "regression":
        advice = ' If they stand for classes, set data.task = "classification".'
        return note + advice * (numbered and len(values) > _FEW)
    advice = 'If they are amounts, such as grades or counts, set data.task = "regression".'
    if len(values) <= 2:
        return note
    if numbered and len(values) <= _DIGITS:
        return f"{note} {advice}"
    warnings.warn(
        f"the label's numbers, from {values[0]:g} to {values[-1]:g}, are taken for classes that "
        f'have no order. {advice} If they are classes, set it to "classification".',
        stacklevel=4,
    )
    return note
