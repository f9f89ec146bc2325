"""Federated multiple-gradient descent."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, spread, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers.base import OptimizerState, answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    STEP_SIZE,
    OptimizerName,
    ScheduleName,
)
from fedepo.arrays import Floats
from fedepo.config import Fraction, NonNegative, Positive, Share, Size
from fedepo.errors import InputError

_SUM_WEIGHT = 1e4  # holds Σλ = 1 to about 1e-8


@dataclass(frozen=True)
class FedMGDA(Algorithm):
    """FedMGDA+: a step along the shortest mix of the normalised updates (Hu et al., 2022).

        u_k = δ_k / ‖δ_k‖        w ← w − η Σ λ_k u_k

    λ minimises ‖Σ λ_k u_k‖ on the simplex, within ε of the participants' data shares.
    """

    name = "fedmgda"
    search_space = {"server_step_size": (0.01, 3.0), "radius": (0.01, 1.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: ε. Zero averages the normalised updates, and 1 leaves λ free.
    radius: NonNegative = 0.1
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0
    #: η.
    server_step_size: Positive = 0.1

    descend = options.descend
    server_step = options.server_step
    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    @property
    def asks_losses(self) -> bool:
        return False

    def check(self, setting: Setting) -> None:
        if np.ptp(setting.preference) > 0:
            raise InputError(
                "preference cannot be honoured: fedmgda normalises each client's update, which "
                "undoes any weight on its loss. Remove it, or choose another algorithm."
            )

    def init(self, w: Floats, clients: Federation) -> OptimizerState:
        return OptimizerState(w, uniform(len(clients.present)))

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        updates = clients.train(state.w, options.work_in(self, clients)).updates
        lengths = np.linalg.norm(updates, axis=1, keepdims=True)
        units = updates / np.where(lengths > 0, lengths, 1)
        weights = _shortest_mix(units @ units.T, clients.sizes / clients.sizes.sum(), self.radius)
        direction = options.decay(self, clients) * weights @ units
        w, moments = self.server_step(state.w, direction, state.moments, clients)
        return OptimizerState(w, spread(weights, clients), moments)

    def answer(self, state: OptimizerState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)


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
