"""Reads targets as class labels, and checks them against the outputs."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from fedepo.errors import InputError
from fedepo.objectives.neural.rows import Rows


def check_labels(
    rows: Rows | None, kind: str, names: Sequence[str], classes: int, ignored: int
) -> None:
    if rows is None or (targets := rows.targets()) is None or not len(targets):
        return
    labels = targets.reshape(len(targets), -1)
    labels = labels.astype(np.int64) if labels.dtype.kind != "f" else labels
    counted = labels != ignored
    wrong = counted & ~((labels >= 0) & (labels < classes) & (labels == np.round(labels)))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        owner = int(rows.owners(row))
        raise InputError(
            f'client "{names[owner]}": {kind} row {row - rows.offsets[owner]} has the label '
            f"{labels[row, column]}, but the model has {classes} outputs. "
            f"Labels should be whole numbers from 0 to {classes - 1}."
        )
    if kind == "training":
        labelled = np.logical_or.reduceat(counted.any(1), rows.offsets[:-1])
        if not labelled.all():
            raise InputError(
                f'client "{names[int(labelled.argmin())]}": every label is the ignored {ignored}, '
                "so it has no loss. Leave the client out."
            )


def labels_for(outputs: Tensor, targets: Tensor) -> Tensor:
    labels = targets.long()
    if targets.is_floating_point() and not (labels == targets).all():
        raise ValueError("class labels should be whole numbers")
    return labels.reshape(len(targets), *outputs.shape[2:])


def has_labels(outputs: Tensor, y: Tensor) -> bool:
    return squeezed(y.shape) == squeezed(outputs.shape[:1] + outputs.shape[2:])


def squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
