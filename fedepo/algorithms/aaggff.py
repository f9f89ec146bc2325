"""Adaptive aggregation for fair federated learning."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.epo_al import refuse_negative
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.simplex import min_norm
from fedepo.arrays import Floats
from fedepo.config import Positive, Share, Size
from fedepo.errors import InputError
from fedepo.memory import require_memory

_CDFS: dict[str, Callable[[float], float]] = {
    "exponential": lambda x: 1 - math.exp(-x),
    "weibull": lambda x: 1 - math.exp(-x * x),
    "frechet": lambda x: math.exp(-1 / x) if x > 0 else 0.0,
    "normal": lambda x: (1 + math.erf((x - 1) / math.sqrt(2))) / 2,
    "gumbel": lambda x: math.exp(-math.exp(1 - x)),
    "logistic": lambda x: 1 / (1 + math.exp(1 - x)),
}


class AAggFFState(NamedTuple):
    w: Floats
    dual: Floats
    #: The sums over the rounds: the linear term of what p minimises, and form S's quadratic one.
    linear: Floats
    quadratic: Floats | None


@dataclass(frozen=True)
class AAggFF(Algorithm):
    """Averages with weights p that online learning moves to high losses (Hahn et al., 2024).

        ρ_k = c F(v_k / mean v)        w ← w − Σ p_k δ_k / Σ p_k

    Form S, for silos that are all present, finds p by the online Newton step. Form D, for sampled
    devices, follows the regularised leader on a doubly robust estimate of ρ, in O(K).
    """

    name = "aaggff"
    search_space = {"step_size": (0.01, 3.0)}

    #: The clients' step size.
    step_size: Positive = options.STEP_SIZE
    #: F.
    cdf: Literal["exponential", "weibull", "frechet", "normal", "gumbel", "logistic"] = (
        "exponential"
    )
    #: By default S, or D where clients can be absent.
    form: Literal["auto", "silo", "device"] = "auto"
    _: KW_ONLY
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def check(self, setting: Setting) -> None:
        if self.form == "silo" and setting.partial:
            raise InputError(
                'algorithm.form "silo" needs every client in every round. Set it to "device".'
            )
        if self._for_silos(setting):
            place = f'aaggff\'s form "silo" on {len(setting.names):,} clients'
            require_memory(32 * len(setting.names) ** 2, place, 'Set algorithm.form to "device".')

    def init(self, w: Floats, clients: Federation) -> AAggFFState:
        count = len(clients.present)
        quadratic = 4 * np.eye(count) if self._for_silos(clients.setting) else None
        return AAggFFState(w, uniform(count), np.zeros(count), quadratic)

    def step(self, state: AAggFFState, clients: Federation) -> AAggFFState:
        losses = clients.losses(state.w, whole=True)
        refuse_negative(losses, clients, self.name)
        v = np.maximum(clients.preference * losses, 0)
        responses = np.array([_CDFS[self.cdf](x) for x in (v / (v.mean() or 1.0)).tolist()])
        if state.quadratic is None:
            state = _follow_the_leader(state, responses, clients)
        else:
            state = _newton_step(state, responses / len(v))
        weights = state.dual[clients.present] / state.dual[clients.present].sum()
        gradient = options.mean_gradient(self, state.w, weights, clients)
        return state._replace(w=state.w - self.step_size * gradient)

    def _for_silos(self, setting: Setting) -> bool:
        return self.form == "silo" or (self.form == "auto" and not setting.partial)


def _newton_step(state: AAggFFState, responses: Floats) -> AAggFFState:
    """p minimises Σ uᵀp + 2‖p‖² + (K/8) Σ (uᵀ(p − p_t))², where u = −ρ / (1 + p_tᵀρ)."""
    assert state.quadratic is not None
    u, scale = -responses / (1 + state.dual @ responses), len(responses) / 4
    linear = state.linear + (1 - scale * (u @ state.dual)) * u
    quadratic = state.quadratic + scale * np.outer(u, u)
    # On the simplex, pᵀHp + 2 qᵀp + qᵀH⁻¹q is a squared norm of a mixture, with this Gram matrix.
    q = linear - linear.mean()
    gram = quadratic + q + q[:, None] + q @ np.linalg.solve(quadratic, q)
    return AAggFFState(state.w, min_norm(gram), linear, quadratic)


def _follow_the_leader(state: AAggFFState, responses: Floats, clients: Federation) -> AAggFFState:
    """p ∝ exp(√(ln K) Σ z / (1 + b) / ((2 + C) √(t + 1))), where z estimates everybody's ρ."""
    count = len(state.dual)
    share = len(responses) / count
    mean = share * responses.mean()
    linear = state.linear - (mean + spread(responses - responses.mean(), clients)) / (1 + mean)
    rate = math.sqrt(math.log(count) / (clients.round + 1)) / (2 + share)
    p = np.exp(rate * (linear.min() - linear))
    return AAggFFState(state.w, p / p.sum(), linear, None)
