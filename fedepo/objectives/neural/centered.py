"""Regression on labels from which their mean was taken, so that no L2 term pulls it to zero."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from fedepo.arrays import Array, Floats
from fedepo.metrics.base import Metric
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Buffers


def intercept(module: nn.Module) -> Tensor | None:
    """The bias that is added last, if the module is known to end in one."""
    while type(module) is nn.Sequential:
        module = module[-1]
    return module.bias if type(module) is nn.Linear else None


@dataclass
class CenteredClients(TorchClients):
    """The squared error is unchanged. Metrics and the returned model get the mean back."""

    center: float = 0.0

    def with_metrics(self, metrics: Sequence[Metric]) -> Self:
        return super().with_metrics(
            [
                each
                if isinstance(each.function, _Shifted)
                else replace(each, function=_Shifted(each.function, self.center))
                for each in metrics
            ]
        )

    def returned(self, w: Floats) -> Floats:
        return vector_of(self.model(w, {}))

    def model(self, w: Floats, buffers: Buffers) -> nn.Module:
        module = super().model(w, buffers)
        bias = intercept(module)
        assert bias is not None
        bias.data += self.center
        return module


@dataclass(frozen=True)
class _Shifted:
    function: Callable[[Any, Any], Any]
    center: float

    def __call__(self, targets: Array, predicted: Array) -> Any:
        center = np.float64(self.center)
        return self.function(targets + center, predicted + center)
