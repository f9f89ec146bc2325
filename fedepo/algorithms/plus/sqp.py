"""`epo-al-plus` for a linear model: preconditioned, and with the dual solved in every round.

    y ← argmax yᵀv − ½ ‖G(r∘y)‖²_H        w ← w − t H G(r∘y)

This is sequential quadratic programming, where H is the L-BFGS model for the Lagrangian yᵀv.
"""

import math
from typing import Any

import numpy as np

from fedepo.algorithms.federation import Federation
from fedepo.algorithms.interior_point import solve_dual
from fedepo.algorithms.plus import quasi_newton
from fedepo.algorithms.plus.lbfgs import Curvature
from fedepo.algorithms.plus.multipliers import Multipliers
from fedepo.algorithms.plus.preconditioner import Preconditioner
from fedepo.algorithms.plus.quasi_newton import ARMIJO, Point, QuasiNewtonState
from fedepo.algorithms.simplex import worst_mean
from fedepo.arrays import LARGE, Floats

#: Limits on K·d and on K·min(K, d)², beyond which the server's work outweighs the rounds saved.
_MOST_NUMBERS, _MOST_WORK = 2**22, 2**27
_MOST_OUTPUTS = 512  # the preconditioner's work in a round is their cube
_DAMPING = 0.2
_DUAL_TOLERANCE, _NO_WEIGHT = 1e-13, 1e-9
_PATIENCE = 10
_FEW = 16
_CLOSE = 0.1


def prepared(state: QuasiNewtonState, clients: Any) -> QuasiNewtonState:
    """The initial state, with what the clients' moments tell if the model is linear."""
    count, size = len(clients.present), len(state.w)
    # A user's own `Federation` may stand for other losses than the model's.
    if not (clients.setting.linear and hasattr(type(clients), "feature_moments")) or size > LARGE:
        return state
    mean, second = clients.feature_moments()
    if size > _MOST_OUTPUTS * len(mean) or not np.isfinite(second).all():
        return state
    return state._replace(
        curvature=Curvature(preconditioner=Preconditioner.of(mean, second, clients.setting)),
        sqp=count * size <= _MOST_NUMBERS and count * min(count, size) ** 2 <= _MOST_WORK,
    )


def step(state: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    """Evaluate the trial point, accept or reject it, and choose the next."""
    if state.started:
        state = _trial(state, clients, cap)
    elif (state := quasi_newton.first_round(state, clients, cap)).started:
        weighted = state.base.weighted
        gradients = clients.preference[:, None] * clients.gradients()
        state = _planned(state, weighted, gradients, worst_mean(weighted, cap), cap)
    if state.record.idle >= _PATIENCE:  # as at a kink of the loss: the multipliers take over
        best = state.record
        state = state._replace(multipliers=Multipliers(best.dual), sqp=False).restarted(best.w)
    return state.with_trial_point(clients.setting)


def _trial(state: QuasiNewtonState, clients: Federation, cap: float) -> QuasiNewtonState:
    base, setting = state.base, clients.setting
    losses = clients.losses(state.w, trial=True)
    state = state._replace(record=state.record.with_round(losses, setting))
    weighted = clients.preference * losses
    objective = worst_mean(weighted, cap) if np.isfinite(weighted).all() else math.inf
    before, slope = worst_mean(base.weighted, cap), float(base.gradient @ state.direction)
    promised = state.length * (before - float(base.y @ base.weighted) - slope)
    lower = objective <= base.merit - ARMIJO * promised + state.rounding()
    accepted = lower or state.unmoved()
    if not (accepted or (objective < math.inf and _worth_a_look(state, weighted, before))):
        return state.backtracked(objective - before, promised)

    gradients = clients.preference[:, None] * clients.gradients()
    change, weight = base.y @ gradients - base.gradient, float(base.y @ clients.preference)
    state = state._replace(curvature=_learned(state, change, weight))
    # Against the last value alone, the kinks of the maximum would refuse good steps.
    state = _planned(state, weighted, gradients, max(objective, (objective + base.merit) / 2), cap)
    base = state.base
    record = quasi_newton.recorded(state.record, base, losses, setting, cap)
    violation = objective - float(base.y @ weighted)
    decrement = abs(float(base.gradient @ state.direction))
    return state._replace(record=record.with_estimate(violation, decrement, setting))


def _worth_a_look(state: QuasiNewtonState, weighted: Floats, before: float) -> bool:
    """Whether a full step lowered the Lagrangian, from a base that is close to the best.

    The model knows no curvature of a client without weight, which can so spoil step after step.
    From the far side, that client gets a weight.
    """
    base, best = state.base, state.record.objective
    close = not state.rejections and before - best <= _CLOSE * abs(best)
    return close and bool(base.y @ weighted < base.y @ base.weighted)


def _learned(state: QuasiNewtonState, change: Floats, weight: float) -> Curvature:
    """With Powell's damping: where the loss is flat, a step grows fivefold and no more."""
    move, expected = state.w - state.base.w, -state.length * state.base.gradient
    found, assumed = float(move @ change), float(move @ expected)
    if not (assumed > 0 and state.beyond_rounding(move)):
        return state.curvature
    if found < _DAMPING * assumed:
        change = expected + (1 - _DAMPING) * assumed / (assumed - found) * (change - expected)
    return state.curvature.learn(move, change, weight)


def _planned(
    state: QuasiNewtonState, weighted: Floats, gradients: Floats, merit: float, cap: float
) -> QuasiNewtonState:
    """Make the trial point the base, with the dual and the step of the quadratic model there.

    Few clients hold the maximum. So the dual is solved among the likely ones, and then again
    with any that the step would lift above those.
    """
    likely = state.base.y > 0
    likely[np.argsort(-weighted)[: max(2 * int(likely.sum()), _FEW)]] = True
    while True:
        y = np.zeros(len(weighted))
        y[likely] = _dual(weighted[likely], state.curvature.factor(gradients[likely]), cap)
        direction = state.curvature.direction(y @ gradients)
        after = weighted + gradients @ direction
        if not (missed := ~likely & (after > after[y > 0].min())).any():
            break
        likely |= missed
    base = Point(state.w, weighted, merit, y, y @ gradients)
    return state._replace(base=base, direction=direction, length=1.0, rejections=0)


def _dual(weighted: Floats, z: Floats, cap: float) -> Floats:
    count = len(weighted)
    if cap * count <= 1 + _NO_WEIGHT:  # the capped simplex is one point
        return np.full(count, 1 / count)
    if count < z.shape[1]:  # `solve_dual` would do this by QR, which is slower for d ≫ K
        values, vectors = np.linalg.eigh(z @ z.T)
        z = vectors * np.sqrt(np.maximum(values, 0))
    unit = float(np.abs(weighted).max()) or 1.0
    y = solve_dual(weighted[None] / unit, z[None] / unit**0.5, np.array([cap]), _DUAL_TOLERANCE)[0]
    y[y < _NO_WEIGHT] = 0
    return np.asarray(y / y.sum())
