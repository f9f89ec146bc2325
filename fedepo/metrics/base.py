"""What a metric is, and the state from which it is computed."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, get_type_hints

import numpy as np

from fedepo.arrays import Array
from fedepo.config import check
from fedepo.errors import InputError

#: Reported for every split beside the metrics, so no metric may have this name.
LOSS = "loss"


class Predictions(NamedTuple):
    """A model's answers for some rows. Parts merge exactly, as AUC's values would not."""

    targets: Array
    #: Class indices, or numbers.
    predicted: Array
    #: One column per class; with two classes, or for each of many labels, the chance of a 1.
    probabilities: Array | None = None

    def take(self, rows: Array) -> "Predictions":
        """By indices, or by a mask."""
        chances = None if self.probabilities is None else self.probabilities[rows]
        return Predictions(self.targets[rows], self.predicted[rows], chances)

    @classmethod
    def merged(cls, parts: Sequence["Predictions"]) -> "Predictions":
        targets, predicted, chances = zip(*parts, strict=True)
        merged = None if chances[0] is None else np.concatenate(chances)
        return cls(np.concatenate(targets), np.concatenate(predicted), merged)


@dataclass(frozen=True)
class Metric:
    """A figure for each client and split, computed where the rows are.

    Args:
        name: Its key in results and reports.
        function: (y_true, y_pred) → a number, on NumPy arrays, as in `sklearn.metrics`. It may
            return NaN where the figure is not defined.
        higher_is_better: Which end is the worst client's, and how comparisons rank.
        response: What y_pred is. "predict": class indices, or the predicted numbers.
            "predict_proba": one column per class, or with two classes the chance of the second.
        task: The kind of model that it applies to, if not to both.

    Examples:
        >>> Metric("max-error", lambda y, guess: abs(y - guess).max(), higher_is_better=False).name
        'max-error'
    """

    name: str
    function: Callable[[Any, Any], Any]
    higher_is_better: bool = True
    _: KW_ONLY
    response: Literal["predict", "predict_proba"] = "predict"
    task: Literal["classification", "regression"] | None = None

    def __post_init__(self) -> None:
        for key, annotation in get_type_hints(Metric).items():
            if annotation is not KW_ONLY:
                check(f"Metric: {key}", getattr(self, key), annotation)
        if self.name in ("", LOSS, "size"):  # results have a train_loss and a train_size
            raise InputError(f'a metric cannot be named "{self.name}". Choose another name.')

    def compute(self, predictions: Predictions) -> float:
        """NaN for no rows, and for a model whose outputs are not finite."""
        targets, predicted, probabilities = predictions
        answers = probabilities if self.response == "predict_proba" else predicted
        assert answers is not None
        if not (len(targets) and np.isfinite(answers).all()):
            return math.nan
        with warnings.catch_warnings(action="ignore"):  # of classes that a client lacks
            try:
                return float(self.function(targets, answers))
            except Exception as error:
                error.add_note(f'This is in the metric "{self.name}".')
                raise
