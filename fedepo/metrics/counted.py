"""A group's predictions as counts, which can leave a client; and the rates of two classes."""

import math
from typing import NamedTuple

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.metrics.base import Metric, Predictions


class Counted(NamedTuple):
    """The distinct predictions and how often each occurs. For classes, a confusion matrix."""

    distinct: Predictions
    counts: Indices

    @classmethod
    def of(cls, predictions: Predictions) -> "Counted":
        table = np.column_stack([each for each in predictions if each is not None])
        _, rows, counts = np.unique(table, axis=0, return_index=True, return_counts=True)
        return cls(predictions.take(rows), counts)

    def expanded(self) -> Predictions:
        return self.distinct.take(np.repeat(np.arange(len(self.counts)), self.counts))


def _share(predicted: Array) -> float:
    return float(predicted.mean()) if predicted.size else math.nan


#: Of the second class. A rate with no rows to count is not defined.
RATES = (
    Metric("selection-rate", lambda targets, predicted: _share(predicted)),
    Metric("true-positive-rate", lambda targets, predicted: _share(predicted[targets == 1])),
    Metric(
        "false-positive-rate", lambda targets, predicted: _share(predicted[targets == 0]), False
    ),
)
