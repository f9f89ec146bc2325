"""Federated averaging."""

from dataclasses import dataclass

from fedepo.algorithms.averaging import Averaging
from fedepo.algorithms.base import spread
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers import OptimizerState


@dataclass(frozen=True)
class FedAvg(Averaging):
    """The size-weighted mean of the clients' updates (McMahan et al., 2017).

        w ← w − Σ (n_k / n) δ_k

    One local step, the default, makes it FedSGD. A server optimiser receives the mean update
    divided by `step_size` as its gradient.
    """

    name = "fedavg"
    search_space = {"step_size": (0.01, 3.0)}

    @property
    def asks_losses(self) -> bool:
        return self.one_step

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        shares, work = clients.sizes / clients.sizes.sum(), self.work
        if self.one_step:
            losses, weights = clients.losses(state.w), shares * clients.preference
            if work.slope:
                weights *= [work.slope(v) for v in (clients.preference * losses).tolist()]
            gradient = clients.weighted_gradient(weights)
        else:
            gradient = clients.train(state.w, work, shares).updates / self.step_size
        w, moments = self.server_step(state.w, gradient, state.moments, clients)
        return OptimizerState(w, spread(shares, clients), moments)
