"""Agnostic federated learning."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, spread, unbiasing, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers.base import Moments, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    OptimizerName,
    ScheduleName,
)
from fedepo.algorithms.simplex import project
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats
from fedepo.config import Fraction, Positive, Share
from fedepo.errors import InputError


class AFLState(NamedTuple):
    w: Floats
    dual: Floats
    mean_w: Floats
    moments: Moments


@dataclass(frozen=True)
class AFL(Algorithm):
    """Projected gradient descent-ascent (Mohri, Sivek and Suresh, 2019).

        w ← w − γ Σ λ_k r_k g_k        λ ← Π(λ + γ_λ r∘J)

    The paper returns the running mean of w; `output = "last"` returns the last iterate.
    With m sampled clients, both gradients are the unbiased estimates scaled by K / m.
    """

    name = "afl"
    search_space = {"step_size": (0.01, 3.0), "dual_step_size": (0.0003, 0.3)}

    step_size: Positive = 0.1
    dual_step_size: Positive = 0.01
    output: Literal["mean", "last"] = "mean"
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False
    step_decay: Share = 1.0

    descend = options.descend

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)
        if self.averaging and self.output == "mean":
            raise InputError('averaging has no effect on the running mean. Set output = "last".')

    def init(self, w: Floats, clients: Federation) -> AFLState:
        return AFLState(w, uniform(len(clients.present)), w, Moments())

    def step(self, state: AFLState, clients: Federation) -> AFLState:
        scale = unbiasing(clients) * clients.preference
        ascent = spread(scale * clients.losses(state.w), clients)
        gradient = clients.weighted_gradient(scale * state.dual[clients.present])
        step_size = self.step_size * options.decay(self, clients)
        w, moments = self.descend(state.w, gradient, state.moments, step_size, clients)
        return AFLState(
            w=w,
            dual=project(state.dual + self.dual_step_size * ascent),
            mean_w=state.mean_w + (w - state.mean_w) / clients.round,
            moments=moments,
        )

    def answer(self, state: AFLState) -> Answer:
        if self.output == "mean":
            return Answer(state.mean_w, state.dual)
        return answer_of(state.w, state.dual, state.moments)

    def converged(self, previous: AFLState, state: AFLState, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w", "dual")
