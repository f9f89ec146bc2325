"""The metrics that have a name. To add one, write its function and list it in `METRICS`."""

import math
from typing import Any

import numpy as np

from fedepo.arrays import Array
from fedepo.metrics.base import Metric


def _sklearn(name: str, *arguments: Array, **options: Any) -> float:
    """Imported late, since that takes a second."""
    from sklearn import metrics

    return float(getattr(metrics, name)(*arguments, **options))


def accuracy(targets: Array, predicted: Array) -> float:
    """With several labels to a row, each counts by itself."""
    return float(np.mean(targets == predicted))


def balanced_accuracy(targets: Array, predicted: Array) -> float:
    """The mean recall over the classes that the rows have; with several labels, their mean."""
    columns = zip(*(each.reshape(len(each), -1).T for each in (targets, predicted)), strict=True)
    return float(np.mean([_sklearn("balanced_accuracy_score", *each) for each in columns]))


def auc(targets: Array, probabilities: Array) -> float:
    """With more than two classes, the mean of one against the rest, over those that occur."""
    if probabilities.ndim > targets.ndim:
        targets = targets[:, None] == np.arange(probabilities.shape[1])
    columns = zip(
        *(each.reshape(len(each), -1).T for each in (targets, probabilities)), strict=True
    )
    areas = [_sklearn("roc_auc_score", y, p) for y, p in columns if y.any() and not y.all()]
    return float(np.mean(areas)) if areas else math.nan


def f1(targets: Array, probabilities: Array) -> float:
    """Of the second of two classes; with more, the macro average."""
    predicted = (
        probabilities.argmax(1) if probabilities.ndim > targets.ndim else probabilities > 0.5
    )
    average = "binary" if probabilities.ndim == 1 else "macro"
    return _sklearn("f1_score", targets, predicted.astype(int), average=average)


def rmse(targets: Array, predicted: Array) -> float:
    return _sklearn("root_mean_squared_error", targets, predicted)


def mae(targets: Array, predicted: Array) -> float:
    return _sklearn("mean_absolute_error", targets, predicted)


def r2(targets: Array, predicted: Array) -> float:
    return _sklearn("r2_score", targets, predicted)


ACCURACY = Metric("accuracy", accuracy, task="classification")
METRICS = {
    metric.name: metric
    for metric in (
        ACCURACY,
        Metric("balanced-accuracy", balanced_accuracy, task="classification"),
        Metric("auc", auc, response="predict_proba", task="classification"),
        Metric("f1", f1, response="predict_proba", task="classification"),
        Metric("rmse", rmse, higher_is_better=False, task="regression"),
        Metric("mae", mae, higher_is_better=False, task="regression"),
        Metric("r2", r2, task="regression"),
    )
}
