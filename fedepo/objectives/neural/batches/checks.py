"""Refuses rows that would spoil a run in silence: NaN, infinity, and labels out of range."""

import warnings
from collections.abc import Sequence
from itertools import compress

import numpy as np
import torch
from torch import nn

from fedepo.errors import ClientError, InputError
from fedepo.objectives.groups import Groups
from fedepo.objectives.neural.batches.batch import Batch, leaves
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.probe import dry_run
from fedepo.splits import SPLITS, TRAIN


def check_finite(
    module: nn.Module, criterion: Criterion, rows: Rows, split: str, names: Sequence[str]
) -> None:
    """Unless the model or the loss copes, a training row would pass for divergence."""
    if rows.lazy or (row := _first_not_finite(rows)) is None:
        return
    suspect = rows.take(np.array([row]))

    @torch.no_grad()
    def copes(batch: Batch) -> bool:
        batch = batch.map(lambda usual, own: torch.cat([own, usual[1:]]), suspect)
        outputs = criterion.outputs(Network(module, "cpu").module, batch)
        return bool(criterion.per_row(outputs, batch.targets).isfinite().all())

    try:
        if dry_run(copes, rows, names):
            return
    except (InputError, ClientError):  # some losses raise on NaN
        pass
    sound_inputs = all(each.isfinite().all() for each in leaves(suspect.inputs))
    raise InputError(
        f"{place_of(rows, row, split, names)} has NaN or infinity in "
        f"its {'target' if sound_inputs else 'input'}, and so has no finite loss. "
        "Impute the missing values, or drop those rows."
    )


def check_labels(rows: Rows, split: str, names: Sequence[str], classes: int, ignored: int) -> None:
    if (targets := rows.targets()) is None or not len(targets):
        return
    labels = targets.reshape(len(targets), -1)
    labels = labels.astype(np.int64) if labels.dtype.kind != "f" else labels
    counted = labels != ignored
    wrong = counted & ~((labels >= 0) & (labels < classes) & (labels == np.round(labels)))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{place_of(rows, row, split, names)} has the label "
            f"{labels[row, column]}, but the model has {classes} outputs. "
            f"Labels should be whole numbers from 0 to {classes - 1}."
        )
    if split == TRAIN:
        labelled = np.logical_or.reduceat(counted.any(1), rows.offsets[:-1])
        if not labelled.all():
            raise InputError(
                f'client "{names[int(labelled.argmin())]}": every label is the ignored {ignored}, '
                "so it has no loss. Leave the client out."
            )


def groups_that_count(rows: Rows, criterion: Criterion, groups: Groups) -> set[str]:
    """A group in which no training row counts has no loss to optimise."""
    if criterion.mass is None:
        return set(groups.names)
    counted = np.zeros(len(groups.names), dtype=bool)
    for start, batch in rows.chunks():
        ids = groups.ids[TRAIN][start : start + len(batch)]
        counted[ids[criterion.mass(batch.targets).numpy() != 0]] = True
        if counted.all():
            break
    return set(compress(groups.names, counted))


def check_binary(rows: Rows, split: str, names: Sequence[str]) -> None:
    """Torch's loss on logits accepts -1 and 1, or 1 and 2, and then falls without bound."""
    if (targets := rows.targets()) is None or not len(targets):
        return
    values = targets.reshape(len(targets), -1)
    if (wrong := (values < 0) | (values > 1)).any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"{place_of(rows, row, split, names)} has the target {values[row, column]}, but binary "
            "cross-entropy needs targets from 0 to 1. Recode the labels as 0 and 1."
        )


def check_signs(rows: Rows) -> None:
    if (targets := rows.targets()) is not None and targets.min() == 0:
        warnings.warn(
            "SoftMarginLoss expects the targets -1 and 1, and learns nothing from a 0. Recode "
            'the labels, or use loss="bce-with-logits".',
            stacklevel=2,
        )


def place_of(rows: Rows, row: int, split: str, names: Sequence[str]) -> str:
    """A row as its client numbers it."""
    owner = int(rows.owners(np.array([row]))[0])
    return f'client "{names[owner]}": {SPLITS[split]} row {row - rows.offsets[owner]}'


def _first_not_finite(rows: Rows) -> int | None:
    for start, batch in rows.chunks():
        parts = [np.isfinite(each.numpy()).reshape(len(batch), -1).all(1) for each in batch.tensors]
        if not (finite := np.logical_and.reduce(parts)).all():
            return start + int(finite.argmin())
    return None
