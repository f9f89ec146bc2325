"""The subgradient method on the maximum."""

from dataclasses import dataclass

import numpy as np

from fedepo.algorithms.base import Algorithm, State, spread
from fedepo.algorithms.federation import Federation
from fedepo.settings import Positive


@dataclass(frozen=True)
class Subgradient(Algorithm):
    """A step on the worst client alone (Park et al., 2025, equation 2).

    w ← w − μ r_k g_k        k = argmax r∘J, with ties broken at random
    """

    name = "subgradient"
    search_space = {"step_size": (0.001, 1.0)}

    step_size: Positive = 0.1

    def step(self, state: State, clients: Federation) -> State:
        weighted = clients.preference * clients.losses(state.w)
        worst = np.flatnonzero(weighted == weighted.max())
        weights = np.zeros(len(weighted))
        weights[worst[0] if len(worst) == 1 else clients.rng().choice(worst)] = 1
        gradient = clients.weighted_gradient(clients.preference * weights)
        return State(state.w - self.step_size * gradient, spread(weights, clients))
