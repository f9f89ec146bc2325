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
        raise InputError(
            f"{place_of(rows, row, kind, names)} has the label "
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


def check_binary(rows: Rows | None, kind: str, names: Sequence[str]) -> None:
    """Torch's loss on logits accepts -1 and 1, or 1 and 2, and then falls without bound."""
    if rows is None or (targets := rows.targets()) is None or not len(targets):
        return
    values = targets.reshape(len(targets), -1)
    if (wrong := (values < 0) | (values > 1)).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{place_of(rows, row, kind, names)} has the target {values[row, column]}, but binary "
            "cross-entropy needs targets from 0 to 1. Recode the labels as 0 and 1."
        )


def place_of(rows: Rows, row: int, kind: str, names: Sequence[str]) -> str:
    """A row as its client numbers it."""
    owner = int(rows.owners(np.array([row]))[0])
    return f'client "{names[owner]}": {kind} row {row - rows.offsets[owner]}'


def labels_for(outputs: Tensor, targets: Tensor) -> Tensor:
    labels = targets.long()
    if targets.is_floating_point() and not (labels == targets).all():
        raise ValueError("class labels should be whole numbers")
    return labels.reshape(len(targets), *outputs.shape[2:])


def has_labels(outputs: Tensor, y: Tensor) -> bool:
    return squeezed(y.shape) == squeezed(outputs.shape[:1] + outputs.shape[2:])


def squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
