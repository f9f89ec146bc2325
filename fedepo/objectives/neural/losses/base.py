"""Loss functions in the form that a fused pass needs: one loss per row."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn import functional

from fedepo.objectives.linear import ClosedForm
from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.losses.predictions import Classes, Numbers, Predictor

_VECTOR_WIDTH = 16
_MANY_ROWS = 512


class Criterion(NamedTuple):
    """A loss function and what is known about it. A batch's loss is Σ per_row / Σ mass."""

    #: (outputs, targets) → one loss per row.
    per_row: Callable[[Any, Any], Tensor]
    #: How the outputs are read as predictions, if that is known.
    predictor: Predictor | None = None
    #: Whether the loss is, for certain, convex in the outputs.
    convex: bool = False
    #: Whether a row's loss is, for certain, independent of the other rows in its batch.
    separable: bool = True
    #: targets → how much each row counts, under class weights or ignored labels. By default 1.
    #: It is on the CPU, since Apple's GPUs have no float64.
    mass: Callable[[Any], Tensor] | None = None
    #: The module behind these functions, if any. Its tensors must follow the model's device.
    module: nn.Module | None = None
    #: Its name, if it is one of the plain losses whose derivatives are written out.
    closed_form: ClosedForm | None = None
    #: (outputs, targets) → a batch's loss, as the user's loss reduces it; unless `per_row` does.
    whole: Callable[[Any, Any], Tensor] | None = None
    #: (model, batch) → what the functions above take as outputs; unless that is the model's own.
    forward: Callable[[Callable[..., Any], Batch], Any] | None = None
    #: (outputs, targets) → the same as the predictor takes them, with the loss's masks applied.
    scored: Callable[[Any, Any], tuple[Tensor, Tensor]] | None = None
    #: (outputs, targets) → each row's own term, if a loss that is not `separable` has such terms.
    unreduced: Callable[[Any, Any], Tensor] | None = None
    #: Whether a callable was seen to add up its rows. Rows that have no loss cannot show that.
    sums: bool = False

    def outputs(self, model: Callable[..., Any], batch: Batch) -> Any:
        return self.forward(model, batch) if self.forward else call(model, batch.inputs)

    def of_batch(self, outputs: Any, targets: Any) -> Tensor:
        return self.whole(outputs, targets) if self.whole else self.per_row(outputs, targets).mean()


def row_means(values: Tensor) -> Tensor:
    """The mean over all axes but the first."""
    return values if values.ndim == 1 else values.flatten(1).mean(1)


def with_rows(outputs: Tensor, count: int, shape: tuple[int, ...]) -> Tensor:
    """Restores the axes that a `squeeze()` takes from a lone row, whose usual shape is given."""
    return outputs if outputs.ndim == 1 + len(shape) else outputs.reshape(count, *shape)


def across_rows(
    loss: Callable[[Tensor, Tensor], Tensor], outputs: Tensor, labels: Tensor
) -> Tensor:
    """An unreduced loss over classes. With few classes, torch is faster along the rows."""
    if outputs.ndim == 2 and outputs.shape[1] < _VECTOR_WIDTH and len(outputs) >= _MANY_ROWS:
        return loss(outputs.T[None], labels[None])[0]
    return loss(outputs, labels)


def _cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    return across_rows(partial(functional.cross_entropy, reduction="none"), outputs, targets)


def _squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    return row_means((outputs.reshape(targets.shape) - targets).square())


CROSS_ENTROPY = Criterion(
    _cross_entropy, Classes(), convex=True, closed_form="softmax", whole=functional.cross_entropy
)
SQUARED_ERROR = Criterion(_squared_error, Numbers(), convex=True, closed_form="squared")
