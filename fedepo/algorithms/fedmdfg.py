"""Federated learning with multi-gradient descent and fair guidance."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.common_descent import (
    angle,
    fairness_direction,
    shortest,
    stored,
    weighted_losses,
)
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats, Indices
from fedepo.config import Count, Positive, Share, at_most

_SHORTEST_GRADIENT = 1e-6
_SUFFICIENT_DECREASE = 1e-4


class LineSearch(NamedTuple):
    """A search along −d, by the clients whose gradients gave d."""

    direction: Floats
    #: Their v_k and g_kᵀd at w.
    losses: Floats
    slopes: Floats
    fair: bool
    #: The next step to try, and the shortest.
    step: float
    least: float
    #: Each refused step, with the mean change of the losses.
    tried: tuple[tuple[float, float], ...] = ()


class FedMDFGState(NamedTuple):
    w: Floats
    dual: Floats
    #: R_k, and how often each client has given a gradient.
    references: Floats
    visits: Indices
    #: The clients of the latest direction, and their rescaled gradients if any can be absent next.
    clients: Indices
    gradients: Floats | None = None
    updates: int = 0
    search: LineSearch | None = None


@dataclass(frozen=True)
class FedMDFG(Algorithm):
    """A line search along a direction that harms no client and evens them (Pan et al., 2023).

        d ∝ minnorm {g_k, last round's g_k of absent clients, ∇ angle(v, 1)}        ‖d‖ = ‖mean g‖

    The g_k are full gradients, rescaled to their mean norm. The angle counts once it exceeds θ, or
    when some clients' losses have risen. Each trial point of the search is a round.
    """

    name = "fedmdfg"
    search_space = {"step_size": (0.003, 1.0), "doublings": (1, 5)}

    #: η.
    step_size: Positive = options.STEP_SIZE
    #: θ, in radians.
    tolerable_angle: Annotated[float, Field(gt=0, lt=math.pi / 2)] = math.pi / 16
    #: s. The search starts at 2^s η, or at η after the clients have changed.
    doublings: Annotated[int, Field(ge=0), at_most(64)] = 5
    _: KW_ONLY
    #: Applied at each update, not at each trial point.
    step_decay: Share = 1.0
    #: Stop after this many updates of the model, which the paper counts as rounds.
    updates: Count | None = None

    @property
    def asks_losses(self) -> bool:
        return False

    def init(self, w: Floats, clients: Federation) -> FedMDFGState:
        count = len(clients.present)
        return FedMDFGState(w, uniform(count), np.zeros(count), np.zeros(count, int), np.arange(0))

    def step(self, state: FedMDFGState, clients: Federation) -> FedMDFGState:
        if state.search is not None:
            state, accepted = _try(state, state.search, clients)
            # With nobody absent, the clients hold the accepted model, and go on from it at once.
            if not accepted or clients.setting.partial or self.exhausted(state):
                return state
        return self._aim(state, clients)

    def exhausted(self, state: FedMDFGState) -> bool:
        return state.updates == self.updates

    def converged(self, previous: FedMDFGState, state: FedMDFGState, setting: Setting) -> bool:
        return state.updates > previous.updates and at_rest(previous, state, setting, "w")

    def explain(self, state: FedMDFGState, losses: Floats, setting: Setting) -> str:
        return f"The rounds include trial points. Updates of the model: {state.updates:,}."

    def _aim(self, state: FedMDFGState, clients: Federation) -> FedMDFGState:
        v = weighted_losses(state.w, clients, self.name)
        state, risen = _remember(state, v, clients.present)
        g = stored(clients.preference[:, None] * clients.gradients(), clients.setting)
        norms = np.linalg.norm(g, axis=1)
        if not (live := norms > _SHORTEST_GRADIENT).any():
            return state._replace(updates=state.updates + 1)
        g, v = g[live] * (norms[live].mean() / norms[live])[:, None], v[live]
        absent = ~np.isin(state.clients, clients.present)
        rows = g if state.gradients is None else np.vstack([g, state.gradients[absent]])
        a = fairness_direction(v)
        fair = bool(a.any() and (angle(v) > self.tolerable_angle or 0 < risen < len(live)))
        gram, weights = rows @ rows.T, None
        if fair:
            mixes = np.vstack(
                [np.eye(len(rows)), np.pad(a / np.linalg.norm(a), (0, len(rows) - len(a)))]
            )
            if (found := shortest(mixes @ gram @ mixes.T, clients.setting)) is not None:
                weights = found @ mixes
        if weights is None:  # where every descent widens the angle, descent goes first
            fair, weights = False, shortest(gram.astype(np.float64), clients.setting)
        kept = g if clients.setting.partial else None
        state = state._replace(clients=clients.present[live], gradients=kept)
        if weights is None:
            return state._replace(updates=state.updates + 1)
        d = weights.astype(rows.dtype) @ rows
        scale = float(np.linalg.norm(g.mean(0)) / np.linalg.norm(d))
        rate, reach = self.step_size * self.step_decay**state.updates, 2.0**self.doublings
        first = rate if absent.any() else reach * rate
        least = rate / (reach * max(scale, 1.0))  # σ is below 1 only by rounding
        search = LineSearch(scale * d, v, scale * (g @ d), fair, first, least)
        dual = spread(weights[: len(g)], clients.among(state.clients))
        return state._replace(dual=dual, search=search)


def _remember(state: FedMDFGState, v: Floats, present: Indices) -> tuple[FedMDFGState, int]:
    """The state with the new R_k, and the number of clients whose loss is above theirs."""
    references, visits = state.references.copy(), state.visits.copy()
    earlier, count = references[present], visits[present]
    risen = (count > 0) & (v > earlier)
    references[present] = np.where(risen, earlier, (count * earlier + v) / (count + 1))
    visits[present] += 1
    return state._replace(references=references, visits=visits), int(risen.sum())


def _try(state: FedMDFGState, search: LineSearch, clients: Federation) -> tuple[FedMDFGState, bool]:
    """One trial point, and whether it is the new model. Whoever has dropped out has no say."""
    if not (heard := np.isin(state.clients, clients.reachable())).any():
        return state, False
    if not np.array_equal(state.clients[heard], clients.present):
        clients = clients.among(state.clients[heard])
    w, before = state.w - search.step * search.direction, search.losses[heard]
    v = clients.preference * clients.losses(w, whole=True, trial=True)
    lower = (v <= before - _SUFFICIENT_DECREASE * search.step * search.slopes[heard]).all()
    if lower and not (search.fair and len(v) > 1 and angle(v) >= angle(before)):
        return state._replace(w=w, updates=state.updates + 1, search=None), True
    change = float(np.mean(v - before)) if np.isfinite(v).all() else math.inf
    tried = (*search.tried, (search.step, change))
    if search.step / 2 >= search.least:
        return state._replace(search=search._replace(step=search.step / 2, tried=tried)), False
    lowering = [step for step, change in tried if change < 0]
    step = lowering[0] if lowering else min(tried, key=lambda trial: trial[1])[0]
    w = state.w - step * search.direction
    return state._replace(w=w, updates=state.updates + 1, search=None), False
