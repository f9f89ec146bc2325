"""Chooses the `Criterion` for the `loss` that a user gives, or for none."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.objectives.neural.batches.batch import Batch, call, leaves
from fedepo.objectives.neural.batches.checks import check_binary, check_labels, check_signs
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.losses import own
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.losses.builtin import (
    OF_CLASSES,
    OF_YES_OR_NO,
    elementwise,
    of_labels,
    of_probabilities,
    recognised,
)
from fedepo.objectives.neural.losses.custom import accepts, custom_criterion
from fedepo.objectives.neural.losses.labels import IGNORED, has_labels, squeezed
from fedepo.objectives.neural.losses.logits import Logits, field_of, has_classes_last
from fedepo.objectives.neural.losses.outputs import PROBABILITIES, Kind, Outputs
from fedepo.objectives.neural.model.flat import Network, trained_parameters
from fedepo.objectives.neural.model.probe import dry_run
from fedepo.splits import TRAIN

Loss = str | Callable[[Any, Any], Tensor] | None

NAMES: dict[str, type[nn.Module] | None] = {
    "cross-entropy": nn.CrossEntropyLoss,
    "nll": nn.NLLLoss,
    "bce-with-logits": nn.BCEWithLogitsLoss,
    "bce": nn.BCELoss,
    "mse": nn.MSELoss,
    "l1": nn.L1Loss,
    "huber": nn.HuberLoss,
    "model": None,
}


def criterion_for(
    loss: Loss, module: nn.Module, names: Sequence[str], data: Mapping[str, Rows]
) -> Criterion:
    """The criterion, once the loss has been checked against the outputs and the targets."""
    if isinstance(loss, str):
        if (kind := lookup("loss", loss.lower().replace("_", "-"), NAMES)) is None:
            return dry_run(partial(own.own_criterion, module), data[TRAIN], names)
        loss = kind()
    if isinstance(loss, type):
        raise InputError(f"loss is a class. Give an instance, such as {loss.__name__}().")
    if loss is not None and not callable(loss):
        raise InputError(f"loss should be a name or a callable (outputs, targets), not {loss!r}.")
    return dry_run(partial(_fitted, loss, module, names, data), data[TRAIN], names)


def _fitted(
    loss: Callable[[Any, Any], Tensor] | None,
    module: nn.Module,
    names: Sequence[str],
    data: Mapping[str, Rows],
    batch: Batch,
) -> Criterion:
    if loss is None and own.is_needed(module, batch):
        return own.own_criterion(module, batch)
    y, targets, dtype = batch.targets, data[TRAIN].targets(), trained_parameters(module)[0].dtype
    if isinstance(y, Tensor) and not y.numel():
        raise InputError(
            'the samples have no "labels" or "label" entry. Rename the '
            'target, or give loss="model" if the model computes its loss from these.'
        )
    outputs, forward = call(Network(module, "cpu").module, batch.clone().inputs), None
    known = recognised(loss)
    custom = loss if known is None else None
    logits = field_of(outputs, "logits")
    if logits is not None and not (custom and accepts(custom, outputs, y)):
        of_classes = loss is None or isinstance(known, OF_CLASSES)
        forward = Logits(classes_last=of_classes and has_classes_last(logits, y))
        outputs = logits.movedim(-1, 1) if forward.classes_last else logits
        if forward.classes_last:
            _check_shifted(batch)
    kinds = Outputs(module, lambda model: (forward or Logits())(model, batch.clone()))
    if custom is not None:
        return custom_criterion(custom, outputs, y, targets, kinds, dtype)._replace(forward=forward)
    for found, what in ((outputs, "the model returns"), (y, "the target is")):
        if not isinstance(found, Tensor):
            raise InputError(
                f"{what} a {type(found).__name__}, but torch's losses need a tensor. "
                "Give a callable loss that takes it apart."
            )
    known = (known or _default(outputs, y, targets, kinds)).to("cpu", dtype)
    criterion = _builtin(known, outputs, y, kinds, names, data)
    by_default = loss is None and isinstance(known, OF_CLASSES)
    if by_default and kinds.kind("train") is kinds.kind() is Kind.SOFTMAX:
        return criterion._replace(forward=replace(forward or Logits(), log=True))
    kinds.check(known, outputs)
    return criterion._replace(forward=forward)


def _builtin(
    loss: Any,
    outputs: Tensor,
    y: Tensor,
    kinds: Outputs,
    names: Sequence[str],
    data: Mapping[str, Rows],
) -> Criterion:
    if isinstance(loss, OF_CLASSES) and outputs.shape[1:2] > (1,):
        if y.is_floating_point() and y.shape == outputs.shape:
            return of_probabilities(loss, outputs)
        for split, rows in data.items():
            check_labels(rows, split, names, outputs.shape[1], loss.ignore_index)
        return of_labels(loss, outputs, y, any(rows.padded for rows in data.values()))
    if isinstance(loss, OF_YES_OR_NO):
        for split, rows in data.items():
            check_binary(rows, split, names)
    elif isinstance(loss, nn.SoftMarginLoss):
        check_signs(data[TRAIN])
    return elementwise(loss, outputs, y, data[TRAIN].targets(), kinds)


def _check_shifted(batch: Batch) -> None:
    y, tokens = batch.targets, leaves(batch.inputs)
    if any(x.shape == y.shape and ((x == y) | (y == IGNORED)).all() for x in tokens):
        warnings.warn(
            "each label is its own input token, so the model learns to copy. A causal language "
            'model shifts the labels itself: give loss="model".',
            stacklevel=2,
        )


def _default(outputs: Tensor, y: Tensor, targets: Array | None, kinds: Outputs) -> nn.Module:
    if squeezed(outputs.shape) != squeezed(y.shape):
        if outputs.shape[1:2] > (1,) and has_labels(outputs, y):
            return nn.CrossEntropyLoss()
        return nn.MSELoss()  # which reports the shapes
    if y.is_floating_point():
        return nn.MSELoss()
    if targets is None or not ((targets == 0) | (targets == 1)).all():
        raise InputError(
            "integer targets of the outputs' shape may be amounts or yes-no labels. "
            'Give loss="mse" or loss="bce-with-logits".'
        )
    return nn.BCELoss() if kinds.kind("train") in PROBABILITIES else nn.BCEWithLogitsLoss()
