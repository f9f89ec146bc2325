"""Group distributionally robust optimisation."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, spread, unbiasing, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers.base import Moments, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    OptimizerName,
    ScheduleName,
)
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats
from fedepo.config import Fraction, Positive


class GroupDROState(NamedTuple):
    w: Floats
    #: log λ. A weight that has underflowed to zero could never grow again.
    log_dual: Floats
    moments: Moments

    @property
    def dual(self) -> Floats:
        return np.exp(self.log_dual)


@dataclass(frozen=True)
class GroupDRO(Algorithm):
    """Exponentiated ascent on the clients' weights, then a gradient step (Sagawa et al., 2020).

        λ_k ∝ λ_k exp(η r_k J_k)        w ← w − γ Σ λ_k r_k g_k

    With m sampled clients, both gradients are the unbiased estimates scaled by K / m.
    """

    name = "group-dro"
    search_space = {"step_size": (0.01, 3.0), "dual_step_size": (0.001, 1.0)}

    step_size: Positive = 0.1
    dual_step_size: Positive = 0.01
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False

    descend = options.descend

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def init(self, w: Floats, clients: Federation) -> GroupDROState:
        return GroupDROState(w, np.log(uniform(len(clients.present))), Moments())

    def step(self, state: GroupDROState, clients: Federation) -> GroupDROState:
        scale = unbiasing(clients) * clients.preference
        ascent = spread(scale * clients.losses(state.w), clients)
        log_dual = state.log_dual + self.dual_step_size * ascent
        log_dual -= log_dual.max()
        log_dual -= np.log(np.exp(log_dual).sum())
        gradient = clients.weighted_gradient(scale * np.exp(log_dual[clients.present]))
        w, moments = self.descend(state.w, gradient, state.moments, self.step_size, clients)
        return GroupDROState(w, log_dual, moments)

    def answer(self, state: GroupDROState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)

    def converged(self, previous: GroupDROState, state: GroupDROState, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w", "dual")
