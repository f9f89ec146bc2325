"""Makes `Metric`s of what a user gives: names, references, and torchmetrics' objects."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fedepo import plugins
from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.metrics.base import Metric
from fedepo.metrics.builtin import ACCURACY, METRICS

#: Names, `file.py:name`, `Metric`s or torchmetrics' objects. A dict gives them other names.
Metrics = Iterable[Any] | Mapping[str, Any] | str | Metric | None


def resolve_metrics(given: Metrics) -> tuple[Metric, ...]:
    if given is None:
        return ()
    if hasattr(given, "items"):
        metrics = [replace(_metric(each), name=str(name)) for name, each in given.items()]
    elif isinstance(given, str) or not isinstance(given, Iterable) or _is_torchmetric(given):
        metrics = [_metric(given)]
    else:
        metrics = [_metric(each) for each in given]
    columns = [metric.name.replace("-", "_") for metric in metrics]
    for metric, column in zip(metrics, columns, strict=True):
        if columns.count(column) > 1:
            raise InputError(f'metrics: "{metric.name}" is there twice. Give each its own name.')
        if metric.name == ACCURACY.name and not metric.higher_is_better:
            raise InputError('metrics: "accuracy" must be higher for a better model. Rename it.')
    return tuple(metrics)


def _metric(given: Any) -> Metric:
    if isinstance(given, str) and ":" in given:
        given = plugins.load(given, "metrics")
    elif isinstance(given, str):
        return replace(lookup("metrics", given.lower().replace("_", "-"), METRICS), name=given)
    if isinstance(given, Metric):
        return given
    if _is_torchmetric(given):
        return _from_torchmetrics(given)
    name = getattr(given, "__name__", "mine")
    raise InputError(
        f"metrics: {given!r} is not a name, a fedepo.Metric or a torchmetrics object. For a "
        f'function of (y_true, y_pred), write fedepo.Metric("{name}", function, higher_is_better).'
    )


def _is_torchmetric(given: Any) -> bool:
    return not isinstance(given, type) and all(
        hasattr(given, each) for each in ("update", "compute", "reset", "higher_is_better")
    )


def _from_torchmetrics(metric: Any) -> Metric:
    name = type(metric).__name__
    if metric.higher_is_better is None:
        raise InputError(f"metrics: {name} has no direction. Set its higher_is_better.")
    classifies = any(".classification." in kind.__module__ for kind in type(metric).__mro__)
    return Metric(
        name,
        _TorchMetric(copy.deepcopy(metric)),
        bool(metric.higher_is_better),
        response="predict_proba" if classifies else "predict",
    )


@dataclass(frozen=True)
class _TorchMetric:
    metric: Any

    def __call__(self, targets: Array, answers: Array) -> float:
        import torch

        if answers.ndim == 1 and getattr(self.metric, "num_classes", None) == 2:
            answers = np.column_stack([1 - answers, answers])
        self.metric.to("cpu").reset()
        self.metric.update(torch.tensor(answers), torch.tensor(targets))
        return float(self.metric.compute())
