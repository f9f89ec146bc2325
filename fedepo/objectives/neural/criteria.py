"""Loss functions in the form that a fused pass needs: one loss per row."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn import functional


class Criterion(NamedTuple):
    """A loss function and what is known about it."""

    #: (outputs, targets) → one loss per row. Their mean is the batch's loss.
    per_row: Callable[[Tensor, Tensor], Tensor]
    #: (outputs, targets) → the share of each row's predictions that are right, if that applies.
    accuracy: Callable[[Tensor, Tensor], Tensor] | None = None
    #: Whether the loss is convex in the outputs.
    convex: bool = False
    #: Whether a row's loss is independent of the other rows in its batch.
    separable: bool = True


def row_means(values: Tensor) -> Tensor:
    """The mean over all axes but the first."""
    return values if values.ndim == 1 else values.flatten(1).mean(1)


def _cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return row_means(functional.cross_entropy(outputs, targets, reduction="none"))


def _top_class_is_right(outputs: Tensor, targets: Tensor) -> Tensor:
    return row_means((outputs.argmax(1) == targets).float())


def _squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return row_means((outputs.reshape(targets.shape) - targets).square())


CROSS_ENTROPY = Criterion(_cross_entropy, _top_class_is_right, convex=True)
SQUARED_ERROR = Criterion(_squared_error, convex=True)
