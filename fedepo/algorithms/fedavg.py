"""Federated averaging."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, spread, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers.base import OptimizerState, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    STEP_SIZE,
    OptimizerName,
    ScheduleName,
)
from fedepo.arrays import Floats
from fedepo.config import Fraction, Positive, Share, Size


@dataclass(frozen=True)
class FedAvg(Algorithm):
    """The size-weighted mean of the clients' updates (McMahan et al., 2017).

        w ← w − Σ (n_k / n) δ_k

    One local step, the default, makes it FedSGD. A server optimiser receives the mean update
    divided by `step_size` as its gradient.
    """

    name = "fedavg"
    search_space = {"step_size": (0.01, 3.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0
    server_step_size: Positive | None = None
    #: Whether a client counts by its number of rows, or all count the same.
    weighting: Literal["size", "equal"] = "size"

    descend = options.descend
    server_step = options.server_step
    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    @property
    def asks_losses(self) -> bool:
        return self.one_step

    def init(self, w: Floats, clients: Federation) -> OptimizerState:
        return OptimizerState(w, uniform(len(clients.present)))

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        return averaging_step(self, state, clients)

    def answer(self, state: OptimizerState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)


def averaging_step(rule: Any, state: OptimizerState, clients: Federation) -> OptimizerState:
    """A round of FedAvg with the rule's own `work` and server optimiser."""
    shares, work = clients.sizes / clients.sizes.sum(), options.work_in(rule, clients)
    if getattr(rule, "weighting", "size") == "equal":
        shares = uniform(len(shares))
    if rule.one_step:
        losses, weights = clients.losses(state.w), shares * clients.preference
        if work.slope:
            weights *= [work.slope(v) for v in (clients.preference * losses).tolist()]
        gradient = clients.weighted_gradient(options.decay(rule, clients) * weights)
    else:
        gradient = clients.train(state.w, work, shares).updates / rule.step_size
    w, moments = rule.server_step(state.w, gradient, state.moments, clients)
    return OptimizerState(w, spread(shares, clients), moments)
