"""Accuracy, row by row: the share of right predictions, and the share of those that count."""

from torch import Tensor

from fedepo.objectives.neural.criteria import row_means
from fedepo.objectives.neural.labels import labels_for


def top_class_hits(outputs: Tensor, targets: Tensor, ignored: int) -> tuple[Tensor, Tensor]:
    outputs = outputs if outputs.ndim > 1 else outputs[None]
    labels = labels_for(outputs, targets)
    counted = labels != ignored
    hits = (outputs.argmax(1) == labels) & counted
    return row_means(hits.double()), row_means(counted.double())


def likeliest_class_hits(outputs: Tensor, targets: Tensor) -> tuple[Tensor, float]:
    hits = outputs.reshape(targets.shape).argmax(1) == targets.argmax(1)
    return row_means(hits.double()), 1.0


def binary_hits(outputs: Tensor, targets: Tensor, threshold: float) -> tuple[Tensor, float]:
    hits = (outputs.reshape(targets.shape) > threshold) == (targets > 0.5)
    return row_means(hits.double()), 1.0
