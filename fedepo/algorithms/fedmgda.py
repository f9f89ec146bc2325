"""Federated multiple-gradient descent."""

from dataclasses import dataclass, field

import numpy as np

from fedepo.algorithms.averaging import Averaging
from fedepo.algorithms.base import spread
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers import OptimizerState
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.settings import NonNegative, Positive

_SUM_WEIGHT = 1e4  # holds Σλ = 1 to about 1e-8


@dataclass(frozen=True)
class FedMGDA(Averaging):
    """FedMGDA+: a step along the shortest mix of the normalised updates (Hu et al., 2022).

        u_k = δ_k / ‖δ_k‖        w ← w − η Σ λ_k u_k

    λ minimises ‖Σ λ_k u_k‖ on the simplex, within ε of the participants' data shares.
    """

    name = "fedmgda"
    search_space = {"server_step_size": (0.01, 3.0), "radius": (0.01, 1.0)}

    #: η.
    server_step_size: Positive = field(default=0.1, kw_only=True)
    #: ε. Zero averages the normalised updates, and 1 leaves λ free.
    radius: NonNegative = 0.1

    @property
    def asks_losses(self) -> bool:
        return False

    def check(self, setting: Setting) -> None:
        if np.ptp(setting.preference) > 0:
            raise InputError(
                "preference cannot be honoured: fedmgda normalises each client's update, which "
                "undoes any weight on its loss. Remove it, or choose another algorithm."
            )

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        updates = clients.train(state.w, self.work).updates
        lengths = np.linalg.norm(updates, axis=1, keepdims=True)
        units = updates / np.where(lengths > 0, lengths, 1)
        weights = _shortest_mix(units @ units.T, clients.sizes / clients.sizes.sum(), self.radius)
        w, moments = self.server_step(state.w, weights @ units, state.moments, clients)
        return OptimizerState(w, spread(weights, clients), moments)


def _shortest_mix(gram: Floats, shares: Floats, radius: float) -> Floats:
    """Solved as bounded least squares, since HiGHS can fail on a singular Gram matrix."""
    from scipy.optimize import lsq_linear

    low, high = np.maximum(shares - radius, 0), shares + radius
    if len(shares) == 1 or (low == high).any():
        return shares
    values, vectors = np.linalg.eigh(gram)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    matrix = np.vstack([root, np.full(len(shares), _SUM_WEIGHT)])
    target = np.append(np.zeros(len(shares)), _SUM_WEIGHT)
    solved = lsq_linear(matrix, target, (low, high), "bvls", tol=1e-14, max_iter=10 * len(shares))
    weights = np.clip(solved.x, low, high)
    return weights / weights.sum()
