"""The server's half of the min-max rules that are tuned for the peers, on NumPy alone.

Clients send their mean cross-entropy and its gradient. The L2 term is added here, once.
"""

import numpy as np
from cases import L2


class Rule:
    """Heavy-ball descent on the clients' losses, under weights that sum to one."""

    def __init__(self, w: np.ndarray, step_size: float, momentum: float) -> None:
        self.w = w.astype(np.float64)
        self._step_size, self._momentum, self._velocity = step_size, momentum, 0.0

    def penalised(self, losses: np.ndarray) -> np.ndarray:
        return losses.astype(np.float64) + L2 / 2 * np.square(self.w).sum()

    def weights(self, losses: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def step(self, losses: np.ndarray, gradient: np.ndarray) -> None:
        """From the clients' losses at `w`, and the sum of their gradients under `weights`."""
        self._velocity = self._momentum * self._velocity + gradient + L2 * self.w
        self.w = self.w - self._step_size * self._velocity


class Subgradient(Rule):
    """As `fedepo.Subgradient`, but a tie goes to the first client."""

    def __init__(self, w: np.ndarray, clients: int, step_size: float) -> None:
        super().__init__(w, step_size, momentum=0.0)

    def weights(self, losses: np.ndarray) -> np.ndarray:
        return np.arange(len(losses)) == losses.argmax()


class AFL(Rule):
    """As `fedepo.AFL` with `optimizer="momentum"` and `output="last"`."""

    def __init__(
        self, w: np.ndarray, clients: int, step_size: float, dual_step_size: float, momentum: float
    ) -> None:
        super().__init__(w, step_size, momentum)
        self.dual, self._dual_step_size = np.full(clients, 1 / clients), dual_step_size

    def weights(self, losses: np.ndarray) -> np.ndarray:
        return self.dual

    def step(self, losses: np.ndarray, gradient: np.ndarray) -> None:
        super().step(losses, gradient)
        # The projection onto the simplex ignores a common shift, and so the L2 term.
        ascended = self.dual + self._dual_step_size * losses.astype(np.float64)
        sums = np.cumsum(np.sort(ascended)[::-1])
        threshold = np.max((sums - 1) / np.arange(1, len(sums) + 1))
        self.dual = np.maximum(ascended - threshold, 0)
