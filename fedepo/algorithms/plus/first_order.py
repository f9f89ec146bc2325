"""`epo-al-plus` with noisy losses."""

from typing import NamedTuple

import numpy as np

from fedepo.algorithms.base import Answer, unbiasing, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.simplex import project
from fedepo.arrays import Floats


class FirstOrderState(NamedTuple):
    w: Floats
    dual: Floats
    standing: Floats
    first: Floats
    second: Floats

    def answer(self) -> Answer:
        return Answer(self.w, self.dual)


def init(w: Floats, clients: Federation) -> FirstOrderState:
    count = len(clients.present)
    return FirstOrderState(w, uniform(count), np.zeros(count), 0 * w, 0 * w)


def step(
    state: FirstOrderState, clients: Federation, cap: float, step_size: float | None
) -> FirstOrderState:
    v = clients.preference * clients.losses(state.w)
    standing = state.standing.copy()
    standing[clients.present] += 0.3 * (v / v.mean() - standing[clients.present] - 1)
    y = project(state.dual + standing / len(standing), cap)
    g = clients.weighted_gradient(unbiasing(clients) * clients.preference * y[clients.present])
    first, second = 0.9 * state.first + 0.1 * g, 0.99 * state.second + 0.01 * g * g
    w = state.w - (step_size or 0.003) * first / (np.sqrt(second) + 1e-8)
    return FirstOrderState(w, state.dual + 0.02 * (y - state.dual), standing, first, second)
