"""EPO-AL, as published."""

from dataclasses import dataclass

import numpy as np

from fedepo.algorithms.base import Algorithm, State, spread, unbiasing
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats
from fedepo.config import Positive
from fedepo.errors import InputError, listing

_ROUNDING = 1e-12  # a loss this far below zero is a rounded zero
_UNEQUAL = 1e-3  # weighted losses that differ by this share are not equal


def fairness_gradient(losses: Floats, preference: Floats) -> Floats:
    """L_r J = r∘(v − mean v) with v = r∘J, without the K × K matrix L_r."""
    weighted = preference * losses
    return preference * (weighted - np.add.reduce(weighted) / len(weighted))


def refuse_negative(losses: Floats, clients: Federation, algorithm: str) -> None:
    """Stop a rule that is defined for non-negative losses only."""
    lowest = losses.argmin()
    if losses.item(lowest) < -_ROUNDING:
        raise InputError(
            f'client "{clients.setting.names[clients.present[lowest]]}" has the negative loss '
            f"{losses[lowest]:.6g} in round {clients.round}, and {algorithm} is defined for "
            "non-negative losses only. Use epo-al-plus (fedepo.EPOALPlus), which takes any sign."
        )


@dataclass(frozen=True)
class EPOAL(Algorithm):
    """Exact Pareto optimisation via the augmented Lagrangian (Park et al., 2025, Algorithm 1).

        w ← w − μ G([p]₊ + η L_r J)        p ← p + μ L_r J        p₀ = 1/K

    Converges only if a fair Pareto optimal point exists; `EPOALPlus` does not need one. With
    m sampled clients, L_r is that of the sample and the gradient is scaled by K / m.
    """

    name = "epo-al"
    search_space = {"step_size": (0.01, 3.0), "penalty": (0.01, 10.0)}

    step_size: Positive = 0.1
    penalty: Positive = 1.0

    def step(self, state: State, clients: Federation) -> State:
        losses = clients.losses(state.w)
        refuse_negative(losses, clients, self.name)
        imbalance = fairness_gradient(losses, clients.preference)
        weights = np.maximum(state.dual[clients.present], 0.0) + self.penalty * imbalance
        w = state.w - self.step_size * unbiasing(clients) * clients.weighted_gradient(weights)
        return State(w, state.dual + self.step_size * spread(imbalance, clients))

    def converged(self, previous: State, state: State, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w", "dual")

    def explain(self, state: State, losses: Floats, setting: Setting) -> str:
        weighted = setting.preference * losses
        falling = (state.dual < 0) & (weighted < (1 - _UNEQUAL) * weighted.mean())
        if not falling.any():
            return ""
        easy = [setting.names[client] for client in np.flatnonzero(falling).tolist()]
        return (
            f"The duals are drifting apart: for {listing(easy)} they are negative and still "
            "falling. That happens when no fair point exists (no Pareto optimal model gives all "
            "clients the same weighted loss), and epo-al then misses the min-max optimum. "
            "Use epo-al-plus, which needs no such point."
        )
