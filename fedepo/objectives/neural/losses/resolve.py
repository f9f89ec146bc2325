"""Chooses the `Criterion` for the `loss` that a user gives, or for none."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.batches.checks import check_binary, check_labels, check_signs
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.losses.builtin import (
    OF_CLASSES,
    OF_YES_OR_NO,
    elementwise,
    of_labels,
    of_probabilities,
    recognised,
)
from fedepo.objectives.neural.losses.custom import custom_criterion
from fedepo.objectives.neural.losses.labels import has_labels, squeezed
from fedepo.objectives.neural.losses.outputs import PROBABILITIES, Kind, Outputs
from fedepo.objectives.neural.model.flat import Network, trained_parameters
from fedepo.objectives.neural.model.probe import dry_run
from fedepo.splits import TRAIN

Loss = str | Callable[[Any, Tensor], Tensor] | None

NAMES: dict[str, type[nn.Module]] = {
    "cross-entropy": nn.CrossEntropyLoss,
    "nll": nn.NLLLoss,
    "bce-with-logits": nn.BCEWithLogitsLoss,
    "bce": nn.BCELoss,
    "mse": nn.MSELoss,
    "l1": nn.L1Loss,
    "huber": nn.HuberLoss,
}


def criterion_for(
    loss: Loss, module: nn.Module, names: Sequence[str], data: Mapping[str, Rows]
) -> Criterion:
    """The criterion, once the loss has been checked against the outputs and the targets."""
    if isinstance(loss, str):
        loss = lookup("loss", loss.lower().replace("_", "-"), NAMES)()
    if isinstance(loss, type):
        raise InputError(f"loss is a class. Give an instance, such as {loss.__name__}().")
    if loss is not None and not callable(loss):
        raise InputError(f"loss should be a name or a callable (outputs, targets), not {loss!r}.")
    dtype = trained_parameters(module)[0].dtype
    train = data[TRAIN]

    def fit(batch: Batch) -> Criterion:
        outputs, y = call(Network(module, "cpu").module, batch.inputs), batch.targets
        kinds = Outputs(module, lambda model: call(model, batch.clone().inputs))
        chosen = _default(outputs, y, train.targets(), kinds) if loss is None else loss
        if (known := recognised(chosen)) is None:
            return custom_criterion(chosen, outputs, y, train.targets(), kinds, dtype)
        if not isinstance(outputs, Tensor):
            raise InputError(
                f"the model returns a {type(outputs).__name__}, but {type(known).__name__} needs "
                "a tensor. Give a callable loss that takes it apart."
            )
        known.to("cpu", dtype)
        if isinstance(known, OF_CLASSES) and outputs.shape[1:2] > (1,):
            if y.is_floating_point() and y.shape == outputs.shape:
                criterion = of_probabilities(known, outputs)
            else:
                for split, rows in data.items():
                    check_labels(rows, split, names, outputs.shape[1], known.ignore_index)
                criterion = of_labels(known, outputs, y)
            if loss is None and kinds.kind("train") is kinds.kind() is Kind.SOFTMAX:
                return criterion._replace(forward=_logarithms)
        else:
            if isinstance(known, OF_YES_OR_NO):
                for split, rows in data.items():
                    check_binary(rows, split, names)
            elif isinstance(known, nn.SoftMarginLoss):
                check_signs(train)
            criterion = elementwise(known, outputs, y, train.targets(), kinds)
        kinds.check(known, outputs)
        return criterion

    return dry_run(fit, train, names)


def _logarithms(model: Callable[..., Any], batch: Batch) -> Tensor:
    """Logits whose softmax is the model's probabilities."""
    chances: Tensor = call(model, batch.inputs)
    return chances.clamp_min(torch.finfo(chances.dtype).tiny).log()


def _default(outputs: Any, y: Tensor, targets: Array | None, kinds: Outputs) -> nn.Module:
    if not isinstance(outputs, Tensor):
        raise InputError(f"the model returns a {type(outputs).__name__}. Give a callable loss.")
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
