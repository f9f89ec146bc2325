"""What a model's outputs predict. The loss and the kind of the outputs decide how they are read."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from fedepo.arrays import Array
from fedepo.metrics.base import Predictions
from fedepo.objectives.neural.losses.labels import IGNORED, labels_for


class Predictor(ABC):
    task: ClassVar[str] = "classification"

    @abstractmethod
    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        """Those that count, in the shapes that scikit-learn's metrics take."""

    def merged(self, parts: Sequence[Predictions]) -> Predictions:
        """Where masks or padding leave no common columns, all entries form one."""
        if len({part.targets.shape[1:] for part in parts}) > 1:
            parts = [part.take(np.ones(part.targets.shape, bool)) for part in parts]
        return Predictions.merged(parts)


@dataclass(frozen=True)
class Classes(Predictor):
    """One output per class on axis 1. Further axes hold further samples, such as pixels."""

    ignored: tuple[int, ...] = (IGNORED,)
    #: Whether the targets are probabilities, and not labels.
    soft: bool = False

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        outputs = outputs if outputs.ndim > 1 else outputs[None]
        if self.soft:
            outputs = outputs.reshape(targets.shape)
            labels = _array(targets.argmax(1).where(targets.any(1), IGNORED))
        else:
            labels = _array(labels_for(outputs, targets))
        kept = ~np.isin(labels, self.ignored) & (labels >= 0) & (labels < outputs.shape[1])
        chances = None
        if probabilities:
            scores = outputs.cpu().double().movedim(1, -1)
            given = (scores >= 0).all() and ((scores.sum(-1) - 1).abs() < 1e-5).all()
            chances = (scores if given else scores.softmax(-1)).numpy()[kept]
            chances = chances[:, 1] if chances.shape[1] == 2 else chances
        return Predictions(labels[kept], _array(outputs.argmax(1))[kept], chances)


@dataclass(frozen=True)
class YesOrNo(Predictor):
    """One output per label: its logit, or its probability. A target of NaN does not count."""

    logits: bool

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        outputs = outputs.reshape(targets.shape).cpu().double()
        yes = outputs > (0.0 if self.logits else 0.5)
        chances = _columns(outputs.sigmoid() if self.logits else outputs) if probabilities else None
        found = Predictions(_columns((targets > 0.5).long()), _columns(yes.long()), chances)
        return _without_blanks(found, targets)


@dataclass(frozen=True)
class Numbers(Predictor):
    """One output per target, or its logarithm. A target of NaN does not count."""

    task = "regression"
    log: bool = False

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        wanted, given = (
            _columns(each).astype(np.float64) for each in (targets, outputs.reshape(targets.shape))
        )
        return _without_blanks(Predictions(wanted, np.exp(given) if self.log else given), targets)


def _without_blanks(predictions: Predictions, targets: Tensor) -> Predictions:
    kept = _columns(~targets.isnan())
    return predictions if kept.all() else predictions.take(kept)


def _array(values: Tensor) -> Array:
    return values.cpu().numpy().copy()


def _columns(values: Tensor) -> Array:
    columns = _array(values).reshape(len(values), -1)
    return columns[:, 0] if columns.shape[1] == 1 else columns
