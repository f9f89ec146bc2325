"""Federated averaging."""

from dataclasses import dataclass, field

from fedepo.algorithms.base import spread
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.local_training import LocalTraining
from fedepo.algorithms.optimizers import OptimizerState, ServerOptimizer
from fedepo.settings import Positive


@dataclass(frozen=True)
class FedAvg(LocalTraining, ServerOptimizer):
    """The size-weighted mean of the clients' updates (McMahan et al., 2017).

        w ← w − Σ (n_k / n) δ_k

    One local step, the default, makes it FedSGD. A server optimiser receives the mean update
    divided by `step_size` as its gradient.
    """

    name = "fedavg"
    search_space = {"step_size": (0.003, 3.0)}

    #: The server optimiser's step size. By default `step_size`, which gives plain averaging.
    server_step_size: Positive | None = field(default=None, kw_only=True)

    @property
    def asks_losses(self) -> bool:
        """One local step is a weighted gradient, which one fused pass gives."""
        return self.local_steps == 1 and self.local_epochs is None

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        shares = clients.sizes / clients.sizes.sum()
        if self.asks_losses:
            clients.losses(state.w)
            gradient = clients.weighted_gradient(shares * clients.preference)
        else:
            gradient = clients.train(state.w, self.work, shares).updates / self.step_size
        step_size = self.server_step_size or self.step_size
        w, moments = self.descend(state.w, gradient, state.moments, step_size, clients)
        return OptimizerState(w, spread(shares, clients), moments)
