"""Tilted empirical risk minimisation."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, spread, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers.base import Moments, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    STEP_SIZE,
    OptimizerName,
    ScheduleName,
)
from fedepo.arrays import Floats
from fedepo.config import Fraction, NonNegative, Positive, Share, Size


class TERMState(NamedTuple):
    w: Floats
    dual: Floats
    #: log Z. None before the first round.
    log_normaliser: float | None
    moments: Moments


@dataclass(frozen=True)
class TERM(Algorithm):
    """Descent on (1/t) log mean exp(t v_k), with v = r∘J (Li et al., 2021).

        w ← w − mean(e_k δ_k) / Z        e_k = exp(t (v_k − max v))        Z = mean e

    The maximum is this round's. When clients are absent, Z is the mean of the last Z and this one.
    """

    name = "term"
    search_space = {"step_size": (0.01, 3.0), "tilt": (0.3, 30.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: t. Zero gives the plain mean of the losses, and a large tilt their maximum.
    tilt: NonNegative = 1.0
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
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def init(self, w: Floats, clients: Federation) -> TERMState:
        return TERMState(w, uniform(len(clients.present)), None, Moments())

    def step(self, state: TERMState, clients: Federation) -> TERMState:
        count = len(clients.present)
        tilted = self.tilt * clients.preference * clients.losses(state.w, whole=True)
        tilted -= tilted.max()
        normaliser = np.exp(tilted).mean()
        if count < len(state.dual) and state.log_normaliser is not None:
            # A stored run may hold a Z of unshifted terms, far above 1.
            normaliser = (math.exp(min(state.log_normaliser, 0)) + normaliser) / 2
        weights = np.exp(tilted) / (count * normaliser)
        gradient = options.mean_gradient(self, state.w, weights, clients)
        w, moments = self.server_step(state.w, gradient, state.moments, clients)
        return TERMState(w, spread(weights, clients), math.log(normaliser), moments)

    def answer(self, state: TERMState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)
