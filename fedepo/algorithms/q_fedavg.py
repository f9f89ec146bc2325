"""q-fair federated averaging."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, State, spread
from fedepo.algorithms.epo_al import refuse_negative
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.options import (
    STEP_SIZE,
)
from fedepo.config import NonNegative, Positive, Share, Size

_LEAST_LOSS = 1e-10  # keeps v^(q−1) finite


@dataclass(frozen=True)
class QFedAvg(Algorithm):
    """Descent on Σ v_k^(q+1), with v = r∘J, by an estimate of its curvature (Li et al., 2020).

        w ← w − Σ v_k^q d_k / Σ (q v_k^(q−1) ‖d_k‖² + L v_k^q)

    with L = 1 / step_size and d_k = L δ_k. Both sums are divided by L Σ v_k^q here, so that no
    power overflows.
    """

    name = "q-fedavg"
    # The curvature term shortens the step, so the clients' steps can be longer than FedAvg's.
    search_space = {"step_size": (0.03, 10.0), "q": (0.3, 15.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: Zero gives the plain mean of the losses, and a large q their maximum.
    q: NonNegative = 1.0
    _: KW_ONLY
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def step(self, state: State, clients: Federation) -> State:
        losses = clients.losses(state.w, whole=True)
        refuse_negative(losses, clients, self.name)
        v = np.maximum(clients.preference * losses, _LEAST_LOSS)
        weights = (v / v.max()) ** self.q
        weights /= weights.sum()
        work = options.work_in(self, clients)
        local = clients.train(state.w, work, weights)
        curvature = 1 + self.q / work.step_size * weights.dot(local.squared_norms / v)
        return State(state.w - local.updates / curvature, spread(weights, clients))
