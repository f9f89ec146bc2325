"""Settles whether a label of numbers is a quantity or a set of classes."""

from dataclasses import replace

import numpy as np

from fedepo.data.base import Pool, Task
from fedepo.data.limits import within
from fedepo.errors import InputError

_FEW = 20


def with_task(pool: Pool, task: Task | None) -> Pool:
    """Without a task, two values or a few whole numbers are classes, and a note says so."""
    if pool.classes is None and task != "regression":
        values, labels = np.unique(pool.labels, return_inverse=True)
        whole, few = not np.any(values % 1), len(values) <= _FEW
        if task is None:
            task = "classification" if len(values) == 2 or (whole and few) else "regression"
            note = f"the label has {len(values):,} different numbers, so data.task is {task}."
            pool = replace(pool, notes=[*pool.notes, note])
        if task == "regression":
            return pool
        way_out = 'For regression, use model.kind = "linear" or data.task = "regression".'
        if not (whole or few):
            raise InputError(
                f"the label has {len(values):,} different numbers, such as "
                f"{values[values % 1 != 0][0]:g}, which cannot be classes. {way_out}"
            )
        if np.abs(values).max() >= 2**53:
            raise InputError(
                "the label has numbers too long to be told apart. Put a table's label in "
                "data.categorical, or renumber the classes."
            )
        within("classes", len(values), "the label", way_out)
        names = [repr(float(value) + 0.0).removesuffix(".0") for value in values]
        pool = replace(pool, labels=labels, classes=names)
    if pool.classes is not None and len(pool.classes) == 1:
        raise InputError(
            f'every row has the label "{pool.classes[0]}". Classification needs two classes.'
        )
    return pool
