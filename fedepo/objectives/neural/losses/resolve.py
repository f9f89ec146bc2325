"""Chooses the `Criterion` for the `loss` that a user gives, or for none."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.batches.checks import check_binary, check_labels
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
from fedepo.objectives.neural.model.flat import Network, trained_parameters
from fedepo.objectives.neural.model.layers import plain_layers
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
        chosen = _default(module, outputs, y, train.targets()) if loss is None else loss
        if (known := recognised(chosen)) is None:
            return custom_criterion(chosen, outputs, y, dtype)
        if not isinstance(outputs, Tensor):
            raise InputError(
                f"the model returns a {type(outputs).__name__}, but {type(known).__name__} needs "
                "a tensor. Give a callable loss that takes it apart."
            )
        known.to("cpu", dtype)
        if isinstance(known, OF_CLASSES) and outputs.shape[1:2] > (1,):
            if not (y.is_floating_point() and y.shape == outputs.shape):
                for split, rows in data.items():
                    check_labels(rows, split, names, outputs.shape[1], known.ignore_index)
                return of_labels(known, outputs, y)
            return of_probabilities(known, outputs)
        if isinstance(known, OF_YES_OR_NO):
            for split, rows in data.items():
                check_binary(rows, split, names)
        return elementwise(known, outputs, y, train.targets())

    return dry_run(fit, train, names)


def _default(module: nn.Module, outputs: Any, y: Tensor, targets: Array | None) -> nn.Module:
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
    last = (plain_layers(module) or [module])[-1]
    return nn.BCELoss() if isinstance(last, nn.Sigmoid) else nn.BCEWithLogitsLoss()
