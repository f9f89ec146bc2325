"""What a model's outputs predict. The loss decides how they are read."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from fedepo.arrays import Array
from fedepo.metrics.base import Predictions
from fedepo.objectives.neural.losses.labels import labels_for


class Predictor(ABC):
    task: ClassVar[str] = "classification"

    @abstractmethod
    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        """With the rows still on axis 0."""

    def counted(self, predictions: Predictions) -> Predictions:
        """One client's predictions, in the shapes that scikit-learn's metrics take."""
        return predictions


@dataclass(frozen=True)
class Classes(Predictor):
    """One output per class on axis 1. Further axes hold further samples, such as pixels."""

    ignored: int = -100
    #: Whether the targets are probabilities, and not labels.
    soft: bool = False

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        outputs = outputs if outputs.ndim > 1 else outputs[None]
        if self.soft:
            outputs = outputs.reshape(targets.shape)
        labels = targets.argmax(1) if self.soft else labels_for(outputs, targets)
        chances = None
        if probabilities:
            scores = outputs.cpu().double().movedim(1, -1)
            given = (scores >= 0).all() and ((scores.sum(-1) - 1).abs() < 1e-5).all()
            chances = (scores if given else scores.softmax(-1)).numpy()
        return Predictions(_array(labels), _array(outputs.argmax(1)), chances)

    def counted(self, predictions: Predictions) -> Predictions:
        labels, predicted, chances = predictions
        kept = labels != self.ignored
        if chances is not None:
            chances = chances[kept][:, 1] if chances.shape[-1] == 2 else chances[kept]
        return Predictions(labels[kept], predicted[kept], chances)


@dataclass(frozen=True)
class YesOrNo(Predictor):
    """One output per label: its logit, or its probability."""

    logits: bool

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        outputs = outputs.reshape(targets.shape).cpu().double()
        yes = outputs > (0.0 if self.logits else 0.5)
        chances = _columns(outputs.sigmoid() if self.logits else outputs) if probabilities else None
        return Predictions(_columns((targets > 0.5).long()), _columns(yes.long()), chances)


@dataclass(frozen=True)
class Numbers(Predictor):
    """One output per target."""

    task = "regression"

    def __call__(self, outputs: Tensor, targets: Tensor, probabilities: bool) -> Predictions:
        columns = _columns(targets), _columns(outputs.reshape(targets.shape))
        return Predictions(*(each.astype(np.float64) for each in columns))


def _array(values: Tensor) -> Array:
    return values.cpu().numpy().copy()


def _columns(values: Tensor) -> Array:
    columns = _array(values).reshape(len(values), -1)
    return columns[:, 0] if columns.shape[1] == 1 else columns
