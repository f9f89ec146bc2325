"""Proportional fairness."""

from dataclasses import dataclass, replace

import numpy as np

from fedepo.algorithms.fedavg import FedAvg
from fedepo.algorithms.federation import Setting
from fedepo.algorithms.optimizers import OptimizerState
from fedepo.arrays import Floats
from fedepo.errors import InputError, listing
from fedepo.local_work import LocalWork
from fedepo.settings import Positive


@dataclass(frozen=True)
class PropFair(FedAvg):
    """FedAvg on the logarithm of each client's utility M − ℓ (Zhang et al., 2023).

    A batch with the weighted loss ℓ descends on −log(1 − ℓ/M), or on ℓ/M where M − ℓ < ε.
    """

    name = "propfair"
    # The slope is about 1/M, so the steps are longer than FedAvg's.
    search_space = {"step_size": (0.03, 10.0), "baseline": (1.2, 7.5)}

    #: M. The default leaves room above ln 10, the loss of an untrained model of ten classes.
    baseline: Positive = 3.0
    #: ε.
    margin: Positive = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline <= self.margin:
            raise InputError(
                f"baseline should be greater than margin ({self.margin}), but is {self.baseline}."
            )

    @property
    def work(self) -> LocalWork:
        return replace(super().work, slope=self.slope)

    def slope(self, loss: float) -> float:
        """The derivative of what a batch descends on, by its weighted loss."""
        utility = self.baseline - loss
        return 1 / (self.baseline if utility < self.margin else utility)

    def explain(self, state: OptimizerState, losses: Floats, setting: Setting) -> str:
        beyond = np.flatnonzero(self.baseline - setting.preference * losses < self.margin)
        if not len(beyond):
            return ""
        return (
            f"The weighted loss of {listing([setting.names[k] for k in beyond.tolist()])} is above "
            f"baseline − margin = {self.baseline - self.margin:.4g}, where propfair gives a "
            "client the least weight instead of the most. Raise baseline."
        )
