"""loss="model": the loss that a model computes from its `labels`, as Hugging Face's models do.

That is a mean over the batch's real tokens, so batches combine by their number of such tokens.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from fedepo.errors import InputError
from fedepo.objectives.neural.batches.batch import Batch, call, row_count
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.losses.labels import IGNORED, has_labels, squeezed
from fedepo.objectives.neural.losses.logits import field_of, has_classes_last
from fedepo.objectives.neural.losses.predictions import Classes, Numbers, Predictor, YesOrNo
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.probe import REFUSALS


class _Answer(NamedTuple):
    loss: Tensor
    logits: Tensor | None


@dataclass(frozen=True)
class _OwnLoss:
    #: The model's argument for the targets. None if its inputs hold them.
    keyword: str | None
    #: Whether each position predicts the next label, so that the first one does not count.
    shifted: bool = False
    #: The label of padding, if the loss is a mean over the other labels and not over the rows.
    padding: int | None = None
    #: Whether the loss is a sum over the rows.
    sums: bool = False
    classes_last: bool = False

    def call(self, model: Callable[..., Any], batch: Batch) -> Any:
        labels = {self.keyword: batch.targets} if self.keyword else {}
        return call(partial(model, **labels), batch.inputs)

    def forward(self, model: Callable[..., Any], batch: Batch) -> _Answer:
        outputs = self.call(model, batch)
        loss, logits = field_of(outputs, "loss"), field_of(outputs, "logits")
        if loss is None:
            loss, logits, *_ = (*outputs, None) if type(outputs) is tuple else (outputs, None)
            if not (isinstance(loss, Tensor) and loss.ndim == 0):
                raise InputError(
                    f'loss="model", but the {type(outputs).__name__} that the model returns has no '
                    '`.loss`. Give the samples "labels", or name a loss such as "cross-entropy".'
                )
        return _Answer(loss, logits if isinstance(logits, Tensor) else None)

    def mass(self, targets: Any) -> Tensor:
        if self.padding is None:
            return torch.ones(row_count(targets), dtype=torch.float64)
        return (self._labels(targets) != self.padding).flatten(1).sum(1).cpu().double()

    def whole(self, answer: _Answer, targets: Any) -> Tensor:
        return answer.loss.mean() / (row_count(targets) if self.sums else 1)

    def per_row(self, answer: _Answer, targets: Any) -> Tensor:
        loss = self.whole(answer, targets)
        mass = self.mass(targets).to(loss)
        return loss * mass if mass.any() else mass  # the mean of no token is NaN

    def scored(self, answer: _Answer, targets: Tensor) -> tuple[Tensor, Tensor]:
        assert answer.logits is not None
        logits = answer.logits.movedim(-1, 1) if self.classes_last else answer.logits
        return logits[..., :-1] if self.shifted else logits, self._labels(targets)

    def _labels(self, targets: Tensor) -> Tensor:
        return targets[:, 1:] if self.shifted else targets


def is_needed(module: nn.Module, batch: Batch) -> bool:
    """Whether the targets are no single label or number, and the model knows what they mean."""
    y = batch.targets
    if not isinstance(y, Tensor) or y[0].numel() == 1:
        return False
    parameters = inspect.signature(module.forward).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    own = _OwnLoss(_keyword(module, y))
    if own.keyword not in (None, *parameters) and not (
        takes_any and isinstance(batch.inputs, Mapping)
    ):
        return False
    try:
        return field_of(own.call(Network(module, "cpu").module, batch.clone()), "loss") is not None
    except (*REFUSALS, TypeError):  # its `labels` are for something else
        return False


@torch.no_grad()
def own_criterion(module: nn.Module, batch: Batch) -> Criterion:
    network, y = Network(module, "cpu"), batch.targets
    network.set_mode("eval")
    own = _OwnLoss(_keyword(module, y))

    def loss_of(rows: Batch) -> float:
        return float(own.forward(network.module, rows.clone()).loss.mean())

    answer = own.forward(network.module, batch.clone())
    candidates = [own, replace(own, sums=True)]
    if isinstance(y, Tensor) and not y.is_floating_point() and y[0].numel() > 1:
        if y.ndim == 2:
            first = torch.tensor([0])
            one, other = (Batch(batch.inputs, y.index_fill(1, first, label)) for label in (0, 1))
            own = replace(own, shifted=loss_of(one) == loss_of(other))
        paddings = IGNORED, int(y[..., -1].flatten().mode().values)
        candidates = [
            *(replace(own, padding=each) for each in paddings),
            own,
            replace(own, sums=True),
        ]
    alone = torch.tensor([loss_of(batch[row : row + 1]) for row in range(len(batch))]).nan_to_num()

    def error(candidate: _OwnLoss) -> float:
        """Between the batch's loss and what its single rows add up to."""
        mass = candidate.mass(y)
        return abs(float(alone.double() @ mass / mass.sum() - candidate.whole(answer, y)))

    allowed = 2 * min(map(error, candidates)) + 1e-6 * abs(float(answer.loss.mean()))
    own = next((each for each in candidates if error(each) <= allowed), candidates[0])
    predictor = None
    if answer.logits is not None and isinstance(y, Tensor):
        own = replace(own, classes_last=has_classes_last(answer.logits, y))
        predictor = _predictor(*own.scored(answer, y), float(own.whole(answer, y)), own.padding)
    return Criterion(
        own.per_row,
        predictor,
        separable=False,
        mass=own.mass,
        whole=own.whole,
        forward=own.forward,
        scored=own.scored,
    )


def _keyword(module: nn.Module, y: Any) -> str | None:
    if isinstance(y, Tensor) and not y.numel():
        return None
    return "label" if "label" in inspect.signature(module.forward).parameters else "labels"


def _predictor(logits: Tensor, y: Tensor, loss: float, padding: int | None) -> Predictor | None:
    if not y.is_floating_point() and logits.shape[1:2] > (1,) and has_labels(logits, y):
        return Classes((IGNORED if padding is None else padding,))
    if squeezed(logits.shape) != squeezed(y.shape):
        return None
    known: dict[Predictor, Callable[[Tensor, Tensor], Tensor]] = {
        Numbers(): functional.mse_loss,
        YesOrNo(logits=True): functional.binary_cross_entropy_with_logits,
    }
    for predictor, function in known.items():
        if math.isclose(function(logits, y.to(logits).reshape(logits.shape)), loss, rel_tol=1e-4):
            return predictor
    return None
