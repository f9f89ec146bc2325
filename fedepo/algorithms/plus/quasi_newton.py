"""`epo-al-plus` with exact losses: L-BFGS on φ, with one trial point in each round."""

import math
from typing import NamedTuple

import numpy as np

from fedepo.algorithms.base import Answer, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.plus.lbfgs import Curvature
from fedepo.algorithms.plus.multipliers import Multipliers, first_penalty
from fedepo.algorithms.plus.record import STALLED_ROUNDS, Record
from fedepo.algorithms.simplex import worst_mean
from fedepo.arrays import Floats

ARMIJO = 1e-4
_WOLFE = 0.9
_ROUNDING_UNITS = 100
_STRETCH = 4.0
_SHRINK = (0.05, 0.5)
_RETREAT = 0.1
_PROBE = 1e-3  # the share of the objective that a restart's first step aims to gain
_MISLED_REJECTIONS = 4
_IDLE_ROUNDS_PER_EXTRA_STEP = 20


class Point(NamedTuple):
    """A model with v = r∘J, and φ, y and ∇φ under the present multipliers."""

    w: Floats
    weighted: Floats
    merit: float
    y: Floats
    gradient: Floats


class QuasiNewtonState(NamedTuple):
    #: The next trial point: `base.w + length * direction`.
    w: Floats
    record: Record
    multipliers: Multipliers
    base: Point
    direction: Floats
    length: float = 1.0
    rejections: int = 0
    curvature: Curvature = Curvature()
    #: Whether `sqp.step` takes the steps. Then `base.merit` is the objective to be beaten.
    sqp: bool = False

    @property
    def started(self) -> bool:
        """Whether `base` has been evaluated."""
        return self.base.merit < math.inf

    def answer(self) -> Answer:
        best = self.record
        if best.losses is None:
            return Answer(self.w, best.dual)
        residuals = {"stationarity": best.stationarity, "complementarity": best.complementarity}
        return Answer(best.w, best.dual, best.losses, best.lower_bound(), residuals)

    def restarted(self, w: Floats) -> "QuasiNewtonState":
        """With `first_round` to come next, at this model."""
        return self._replace(base=self.base._replace(w=w, merit=math.inf), length=0.0)

    def with_trial_point(self, setting: Setting) -> "QuasiNewtonState":
        return self._replace(w=_rounded(self.base.w + self.length * self.direction, setting))

    def backtracked(self, rise: float, promised: float) -> "QuasiNewtonState":
        """To the minimum of the parabola through a rejected point, which lies `rise` higher."""
        factor = _RETREAT
        if rise < math.inf:
            factor = float(np.clip(np.nan_to_num(promised / (2 * (rise + promised))), *_SHRINK))
        return self._replace(length=self.length * factor, rejections=self.rejections + 1)

    def rounding(self) -> float:
        """How much of a change in the merit may be rounding."""
        size = float(self.base.y @ np.abs(self.base.weighted))
        return _ROUNDING_UNITS * self.record.precision * size

    def unmoved(self) -> bool:
        return bool((self.w == self.base.w).all())

    def beyond_rounding(self, move: Floats) -> bool:
        return bool((np.abs(move) > 4 * self.record.precision * np.abs(self.base.w)).any())


def init(w: Floats, clients: Federation) -> QuasiNewtonState:
    p, w = uniform(len(clients.present)), _rounded(w, clients.setting)
    return QuasiNewtonState(w, Record(w, p), Multipliers(p), Point(w, p, math.inf, p, w), w)


def step(state: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    """Evaluate the trial point, accept or reject it, and choose the next."""
    state = (_trial if state.started else first_round)(state, clients, cap)
    if state.record.idle >= STALLED_ROUNDS or state.record.converged(clients.setting):
        state = _second_opinion(state, clients.setting)
    return state.with_trial_point(clients.setting)


def _second_opinion(state: QuasiNewtonState, setting: Setting) -> QuasiNewtonState:
    """Before stopping unproved, go on in each parameter's own unit if those are far apart.

    Rounding in the stiff parameters otherwise hides all that the others still offer.
    """
    record, gradient = state.record, state.base.gradient
    if record.proved(setting) or not record.objective:
        return state
    curvature = state.curvature.equilibrated(gradient, _PROBE * abs(record.objective))
    if curvature is None:
        return state
    return state._replace(
        record=record._replace(idle=0, quiet=0, estimate=math.inf),
        curvature=curvature,
        direction=curvature.direction(gradient),
        length=1.0,
        rejections=0,
    )


def first_round(state: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    """Make the trial point the base, and guess the penalty and the first step's length."""
    losses = clients.losses(state.w)
    state = state._replace(record=state.record.with_round(losses, clients.setting))
    weighted, p = clients.preference * losses, state.multipliers.p
    slope = float(np.linalg.norm(clients.weighted_gradient(clients.preference * p)))
    if not math.isfinite(slope):  # there is nothing to back off to: the engine names the client
        return state._replace(direction=np.full_like(state.w, np.nan))
    multipliers = Multipliers(p, first_penalty(weighted, slope))
    point = _point(state.w, weighted, multipliers, clients, cap)
    size = float(point.y @ np.abs(weighted))
    if known := state.curvature.preconditioner:
        known = known.guessed(point.gradient, size, float(point.y @ clients.preference))
    scale = 1 / (float(np.linalg.norm(point.gradient)) or slope or 1.0)
    curvature = Curvature(scale, preconditioner=known)
    state = state._replace(
        record=recorded(state.record, point, losses, clients.setting, cap),
        multipliers=multipliers,
        base=point,
        direction=curvature.direction(point.gradient),
        length=1.0,
        curvature=curvature,
    )
    # On raw features, random weights saturate the loss. It is convex, so any start will do.
    if known and point.gradient @ point.w > size / 2:
        return state.restarted(np.zeros_like(point.w))
    return state


def _trial(state: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    base, setting = state.base, clients.setting
    losses = clients.losses(state.w, trial=True)
    state = state._replace(record=state.record.with_round(losses, setting))
    weighted = clients.preference * losses
    if not np.isfinite(weighted).all():
        return state.backtracked(math.inf, 0.0)
    merit, _ = state.multipliers.merit(weighted, cap)
    promised = -state.length * float(base.gradient @ state.direction)
    accepted = merit <= base.merit - ARMIJO * promised or state.unmoved()
    # Where rounding can hide the decrease, the slope at the trial point decides instead.
    unclear = merit <= base.merit + state.rounding()
    if accepted or unclear or worst_mean(weighted, cap) < state.record.objective:
        point = _point(state.w, weighted, state.multipliers, clients, cap)
        if not math.isfinite(point.gradient @ point.gradient):
            return state.backtracked(math.inf, 0.0)
        state = state._replace(record=recorded(state.record, point, losses, setting, cap))
        overshoot = state.length * float(point.gradient @ state.direction)
        if accepted or (unclear and overshoot <= _WOLFE * promised):
            return _moved(_learned(state, point, clients.preference), point, clients, cap)
    return state.backtracked(merit - base.merit, promised)


def _learned(state: QuasiNewtonState, point: Point, preference: Floats) -> QuasiNewtonState:
    """What an accepted step tells about the curvature, and about the next step's length."""
    base, curvature = state.base, state.curvature
    move, change = point.w - base.w, point.gradient - base.gradient
    product, promised = float(move @ change), -float(base.gradient @ move)
    timid = not state.rejections and product < (1 - _WOLFE) * promised
    if state.rejections >= _MISLED_REJECTIONS or (timid and state.length > 1):
        curvature = curvature.newest(len(curvature.steps) // 2)  # the old pairs no longer hold
    if state.beyond_rounding(move) and product > 1e-8 * abs(promised) and change @ change:
        curvature = curvature.learn(move, change, float(point.y @ preference))
    from_penalty = float((point.y - base.y) @ (point.weighted - base.weighted))
    return state._replace(
        curvature=curvature,
        multipliers=state.multipliers.after_step(product, from_penalty),
        length=state.length * _STRETCH if timid else 1.0,
        rejections=0,
    )


def _moved(
    state: QuasiNewtonState, point: Point, clients: Federation, cap: float
) -> QuasiNewtonState:
    """Make `point` the base, and move the multipliers if that is due."""
    multipliers, curvature, setting = state.multipliers, state.curvature, clients.setting
    direction = curvature.direction(point.gradient)
    decrement = -float(point.gradient @ direction)
    violation = worst_mean(point.weighted, cap) - float(point.y @ point.weighted)
    record = state.record.with_estimate(violation, abs(decrement) * state.length, setting)
    # The longer nothing improves, the closer this comes to the classical method of multipliers,
    # which minimises φ fully between updates.
    if multipliers.due(point.y, decrement, record.idle // _IDLE_ROUNDS_PER_EXTRA_STEP):
        multipliers = multipliers.updated(point.y, decrement, point.weighted)
        del direction  # that leaves room for the second gradient
        # A second backward pass at the same model: no new model is sent.
        again = _point(point.w, point.weighted, multipliers, clients, cap, known=point)
        if math.isfinite(again.gradient @ again.gradient):
            point = again
            record = record.with_bound(point.w, point.weighted, point.y, point.gradient, setting)
        else:
            multipliers = state.multipliers
        direction = curvature.direction(point.gradient)
    if not -math.inf < point.gradient @ direction <= 0:  # rounding has spoilt the model
        curvature = curvature.newest(0)
        direction = curvature.direction(point.gradient)
    return state._replace(
        record=record, multipliers=multipliers, base=point, direction=direction, curvature=curvature
    )


def _point(
    w: Floats,
    weighted: Floats,
    multipliers: Multipliers,
    clients: Federation,
    cap: float,
    known: Point | None = None,
) -> Point:
    merit, y = multipliers.merit(weighted, cap)
    if known is not None and (y == known.y).all():
        return known._replace(merit=merit)
    return Point(w, weighted, merit, y, clients.weighted_gradient(clients.preference * y))


def recorded(record: Record, point: Point, losses: Floats, setting: Setting, cap: float) -> Record:
    objective = worst_mean(point.weighted, cap)
    record = record.with_model(point.w, losses, objective, point.y, point.gradient, setting)
    return record.with_bound(point.w, point.weighted, point.y, point.gradient, setting)


def _rounded(w: Floats, setting: Setting) -> Floats:
    """The model as the clients will see it, so that a step is the step that they measure."""
    single = setting.precision > 1e-10
    return w.astype(np.float32, copy=False).astype(w.dtype, copy=False) if single else w
