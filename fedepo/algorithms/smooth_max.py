"""Gradient descent on a smooth approximation of the maximum."""

from dataclasses import dataclass

import numpy as np

from fedepo.algorithms.base import Algorithm, State, spread
from fedepo.algorithms.federation import Federation
from fedepo.config import Positive


@dataclass(frozen=True)
class SmoothMax(Algorithm):
    """A gradient step on log Σ exp(v_k / τ) with v = r∘J, as Park et al. (2025) write it.

        w ← w − (μ / τ) G(r∘y)        y = softmax(v / τ)

    That function has no leading τ, so the effective step is μ / τ. Its minimiser is within
    τ log K of the min-max optimum. With sampled clients, the softmax is over the sample.
    """

    name = "smooth-max"
    search_space = {"step_size": (0.0001, 0.3), "temperature": (0.01, 3.0)}

    step_size: Positive = 0.01
    temperature: Positive = 0.1

    def step(self, state: State, clients: Federation) -> State:
        weighted = clients.preference * clients.losses(state.w)
        weights = np.exp((weighted - weighted.max(axis=0)) / self.temperature)
        weights /= weights.sum(axis=0)
        gradient = clients.weighted_gradient(clients.preference * weights)
        w = state.w - self.step_size / self.temperature * gradient
        return State(w, spread(weights, clients))
