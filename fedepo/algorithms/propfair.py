"""Proportional fairness."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, uniform
from fedepo.algorithms.fedavg import FedAvg, averaging_step
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers.base import OptimizerState, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    STEP_SIZE,
    OptimizerName,
    ScheduleName,
)
from fedepo.arrays import Floats
from fedepo.config import Fraction, Positive, Share, Size
from fedepo.errors import InputError, listing
from fedepo.local_work import LocalWork


@dataclass(frozen=True)
class PropFair(Algorithm):
    """FedAvg on the logarithm of each client's utility M − ℓ (Zhang et al., 2023).

    A batch with the weighted loss ℓ descends on −log(1 − ℓ/M), or on ℓ/M where M − ℓ < ε.
    """

    name = "propfair"
    # The slope is about 1/M, so the steps are longer than FedAvg's.
    search_space = {"step_size": (0.03, 10.0), "baseline": (1.2, 7.5)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: M. The default leaves room above ln 10, the loss of an untrained model of ten classes.
    baseline: Positive = 3.0
    #: ε.
    margin: Positive = 0.2
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0
    server_step_size: Positive | None = None

    descend = options.descend
    server_step = options.server_step
    one_step = property(options.is_one_step)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)
        if self.baseline <= self.margin:
            raise InputError(
                f"baseline should be greater than margin ({self.margin}), but is {self.baseline}."
            )

    @property
    def work(self) -> LocalWork:
        return replace(options.local_work(self), slope=self.slope)

    @property
    def asks_losses(self) -> bool:
        return self.one_step

    def slope(self, loss: float) -> float:
        """The derivative of what a batch descends on, by its weighted loss."""
        utility = self.baseline - loss
        return 1 / (self.baseline if utility < self.margin else utility)

    def init(self, w: Floats, clients: Federation) -> OptimizerState:
        return OptimizerState(w, uniform(len(clients.present)))

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        return averaging_step(self, state, clients)

    def answer(self, state: OptimizerState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)

    def explain(self, state: OptimizerState, losses: Floats, setting: Setting) -> str:
        beyond = np.flatnonzero(self.baseline - setting.preference * losses < self.margin)
        if not len(beyond):
            return ""
        return (
            f"The weighted loss of {listing([setting.names[k] for k in beyond.tolist()])} is above "
            f"baseline − margin = {self.baseline - self.margin:.4g}, where propfair gives a "
            "client the least weight instead of the most. Raise baseline."
        )


FedAvg.register(PropFair)  # users' code may test for it with isinstance
