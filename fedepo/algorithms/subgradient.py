"""The subgradient method on the maximum."""

from dataclasses import dataclass

import numpy as np

from fedepo.algorithms.base import Algorithm, State, spread
from fedepo.algorithms.federation import Federation
from fedepo.arrays import Array
from fedepo.config import Positive


@dataclass(frozen=True)
class Subgradient(Algorithm):
    """A step on the worst client alone (Park et al., 2025, equation 2).

    w ← w − μ r_k g_k        k = argmax r∘J, with ties broken at random
    """

    name = "subgradient"
    search_space = {"step_size": (0.001, 3.0)}

    step_size: Positive = 0.1

    def step(self, state: State, clients: Federation) -> State:
        weighted = clients.preference * clients.losses(state.w)
        worst = weighted == weighted.max(axis=0)
        if np.count_nonzero(worst) > worst[0].size:
            worst = np.apply_along_axis(_one_of, 0, worst, clients)
        weights = worst.astype(np.float64)
        gradient = clients.weighted_gradient(clients.preference * weights)
        return State(state.w - self.step_size * gradient, spread(weights, clients))


def _one_of(tied: Array, clients: Federation) -> Array:
    return np.arange(len(tied)) == clients.rng().choice(np.flatnonzero(tied))
