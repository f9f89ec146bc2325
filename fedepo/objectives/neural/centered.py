"""Regression on labels from which their mean was taken, so that no L2 term pulls it to zero."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from fedepo.arrays import Array
from fedepo.metrics.base import Metric


def intercept(module: nn.Module) -> Tensor | None:
    """The bias that is added last, if the module is known to end in one."""
    while type(module) is nn.Sequential:
        module = module[-1]
    return module.bias if type(module) is nn.Linear else None


def shifted(metric: Metric, center: float) -> Metric:
    """The metric in the label's own units. The squared error needs no such thing."""
    if isinstance(metric.function, _Shifted):
        return metric
    return replace(metric, function=_Shifted(metric.function, center))


@dataclass(frozen=True)
class _Shifted:
    function: Callable[[Any, Any], Any]
    center: float

    def __call__(self, targets: Array, predicted: Array) -> Any:
        center = np.float64(self.center)
        return self.function(targets + center, predicted + center)
