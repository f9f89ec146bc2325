"""`epo-al-plus` with exact losses."""

import math
from typing import NamedTuple

from fedepo.algorithms.base import Answer, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.lbfgs import Curvature
from fedepo.algorithms.simplex import project, worst_mean
from fedepo.arrays import Floats


class QuasiNewtonState(NamedTuple):
    w: Floats
    dual: Floats
    best_w: Floats
    best_losses: Floats | None = None
    best: float = math.inf
    bound: float | None = None
    at: Floats | None = None
    phi: float = math.inf
    gradient: Floats | None = None
    curvature: Curvature = Curvature()
    accepted: int = 0

    def answer(self) -> Answer:
        return Answer(self.best_w, self.dual, self.best_losses, self.bound)


def init(w: Floats, clients: Federation) -> QuasiNewtonState:
    return QuasiNewtonState(w, uniform(len(clients.present)), w)


def step(s: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    losses = clients.losses(s.w, trial=True)
    r = clients.preference
    v, eta = r * losses, 3 / math.sqrt(len(r))
    if worst_mean(v, cap) < s.best:
        s = s._replace(best=worst_mean(v, cap), best_w=s.w, best_losses=losses)

    def merit(p: Floats) -> tuple[float, Floats]:
        y = project(p + eta * v, cap)
        return y @ v - (y - p) @ (y - p) / (2 * eta), y

    phi, y = merit(s.dual)
    if s.at is not None and not phi <= s.phi + 1e-15:
        return s._replace(w=(s.w + s.at) / 2)
    g = clients.weighted_gradient(r * y)
    if sigma := clients.setting.convexity:
        bound = float(y @ v - g @ g / (2 * sigma * y @ r))
        s = s._replace(bound=bound if s.bound is None else max(bound, s.bound))
    if s.at is not None and (s.w - s.at) @ (g - s.gradient) > 0:
        s = s._replace(curvature=s.curvature.learn(s.w - s.at, g - s.gradient))
    if s.accepted % 4 == 3:
        s = s._replace(dual=y)
        phi, y = merit(y)
        g = clients.weighted_gradient(r * y)
    w = s.w + s.curvature.direction(g)
    return s._replace(at=s.w, w=w, phi=phi, gradient=g, accepted=s.accepted + 1)


def converged(state: QuasiNewtonState, setting: Setting) -> bool:
    return state.bound is not None and state.best - state.bound < 1e-6
