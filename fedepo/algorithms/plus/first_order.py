"""`epo-al-plus` with noisy losses or local steps: slow multipliers and no line search."""

from typing import Any, NamedTuple

import numpy as np

from fedepo.algorithms.base import unbiasing, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers.base import Moments
from fedepo.algorithms.options import is_one_step
from fedepo.algorithms.plus.local_steps import local_work, next_step_size
from fedepo.algorithms.simplex import project
from fedepo.arrays import Floats

_PENALTY = 2.0  # η·K, for losses in units of their mean
_DUAL_RATE = 0.02  # β
_LEAST_UPTAKE = 0.3
_ROWS_FOR_A_LOSS = 64
_CLIENTS_FOR_A_MEAN = 10


class FirstOrderState(NamedTuple):
    w: Floats
    dual: Floats
    #: A moving average of how far each client's weighted loss lies above the mean, in `unit`s.
    standing: Floats
    #: Moving averages of the mean of v and of |v|.
    level: float = 0.0
    unit: float = 0.0
    moments: Moments = Moments()
    #: The clients' step size under local steps; 0 until it is known.
    local_step_size: float = 0.0


def init(w: Floats, clients: Federation) -> FirstOrderState:
    count = len(clients.present)
    return FirstOrderState(w, uniform(count), np.zeros(count))


def step(
    state: FirstOrderState, clients: Federation, cap: float, rule: Any, step_size: float
) -> FirstOrderState:
    """Losses are kept relative to the mean, so an absent client's ages with everyone else's."""
    weighted, present = clients.preference * clients.losses(state.w), clients.present
    count = len(state.dual)
    # The mean of a few clients says more about them than about the model, so it counts in part.
    trust = 1.0 if clients.round == 1 else min(1.0, len(present) / min(count, _CLIENTS_FOR_A_MEAN))
    level = state.level + trust * (float(weighted.mean()) - state.level)
    unit = state.unit + trust * (float(np.abs(weighted).mean()) - state.unit)
    # Smoothing delays the weights, and delay makes them swing: smooth only what batches blur.
    rows = clients.setting.batch_size or _ROWS_FOR_A_LOSS
    uptake = min(max(rows / _ROWS_FOR_A_LOSS, _LEAST_UPTAKE), 1.0)
    standing = state.standing.copy()
    standing[present] += uptake * ((weighted - level) / (unit or 1.0) - standing[present])

    y = project(state.dual + _PENALTY / count * standing, cap)
    weights, local = unbiasing(clients) * clients.preference * y[present], state.local_step_size
    if is_one_step(rule):
        gradient, slope = clients.weighted_gradient(weights), 0.0
    else:
        gradient, slope = clients.local_gradient(local_work(rule, local, state.w, unit), weights)
    w, moments = rule.descend(state.w, gradient, state.moments, step_size, clients)
    if slope:
        local = next_step_size(rule, local, slope, w, w - state.w, clients)
    dual = state.dual + _DUAL_RATE * (y - state.dual)
    return FirstOrderState(w, dual, standing, level, unit, moments, local)
