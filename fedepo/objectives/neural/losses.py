"""Chooses the `Criterion` for the `loss` that a user gives, or for none."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.objectives.neural.black_box import black_box
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.known_losses import (
    OF_CLASSES,
    elementwise,
    of_labels,
    of_probabilities,
    recognised,
)
from fedepo.objectives.neural.labels import check_binary, check_labels, has_labels, squeezed
from fedepo.objectives.neural.network import Network, trained_parameters
from fedepo.objectives.neural.plain import plain_layers
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.traits import trial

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
    loss: Loss, module: nn.Module, names: Sequence[str], train: Rows, test: Rows | None
) -> Criterion:
    """The criterion, once the loss has been checked against the outputs and the targets."""
    if isinstance(loss, str):
        loss = lookup("loss", loss.lower().replace("_", "-"), NAMES)()
    if isinstance(loss, type):
        raise InputError(f"loss is a class. Give an instance, such as {loss.__name__}().")
    if loss is not None and not callable(loss):
        raise InputError(f"loss should be a name or a callable (outputs, targets), not {loss!r}.")
    dtype = trained_parameters(module)[0].dtype

    def fit(x: Tensor, y: Tensor) -> Criterion:
        outputs = Network(module, "cpu").module(x)
        chosen = _default(module, outputs, y, train.targets()) if loss is None else loss
        if (known := recognised(chosen)) is None:
            return black_box(chosen, outputs, y, dtype)
        if not isinstance(outputs, Tensor):
            raise InputError(
                f"the model returns a {type(outputs).__name__}, but {type(known).__name__} needs "
                "a tensor. Give a callable loss that takes it apart."
            )
        known.to("cpu", dtype)
        if isinstance(known, OF_CLASSES) and outputs.shape[1:2] > (1,):
            if not (y.is_floating_point() and y.shape == outputs.shape):
                for rows, kind in ((train, "training"), (test, "test")):
                    check_labels(rows, kind, names, outputs.shape[1], known.ignore_index)
                return of_labels(known, outputs, y)
            return of_probabilities(known, outputs)
        if isinstance(known, nn.BCELoss | nn.BCEWithLogitsLoss):
            for rows, kind in ((train, "training"), (test, "test")):
                check_binary(rows, kind, names)
        return elementwise(known, outputs, y, train.targets())

    return trial(fit, train, names)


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
