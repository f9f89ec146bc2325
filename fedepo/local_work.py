"""What an algorithm asks of clients that train locally, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from fedepo.arrays import Floats


@dataclass(frozen=True)
class LocalWork:
    """SGD on a client's own weighted loss v_k = r_k J_k, starting from the global model."""

    step_size: float
    steps: int = 1
    #: Passes over the client's rows. Takes the place of `steps`.
    epochs: int | None = None
    #: To descend on f(v_k) instead of v_k: the derivative f′, called with each batch's v_k.
    slope: Callable[[float], float] | None = None
    #: Also return the update as it stood after this many steps; see `LocalResult.updates`.
    peek: int | None = None
    #: μ. Each gradient gains μ (w_k − w), which pulls the local model back to where it started.
    proximal: float = 0.0
    #: A vector that is added to each gradient.
    correction: Floats | None = None

    @property
    def is_plain(self) -> bool:
        """Whether a step follows the client's own gradient and nothing else."""
        return not self.proximal and self.correction is None

    def added_gradient(self, update: Any, correction: Any) -> Any:
        """What a gradient gains once the local model is at w − `update`. For tensors too."""
        pull = -self.proximal * update
        return pull if correction is None else pull + correction

    def step_count(self, size: int, batch_size: int | None) -> int:
        """The number of steps that a client with `size` rows takes."""
        if self.epochs is None:
            return self.steps
        return self.epochs * (-(-size // batch_size) if batch_size else 1)

    def rate(self, loss: float, preference: float) -> float:
        """The factor on ∇J_k in a step whose batch has the unweighted `loss`."""
        slope = self.slope(preference * loss) if self.slope else 1.0
        return float(self.step_size * preference * slope)


class LocalResult(NamedTuple):
    """The outcome of local training. A client's update is δ_k = w − w_k."""

    #: Σ weights_k δ_k, or one row per client when no weights were given. With `peek`, each δ_k
    #: has twice the length: the final update, then the one peeked at.
    updates: Floats
    #: ‖δ_k‖² of each client's final update.
    squared_norms: Floats
    #: Each client's unweighted loss on its first batch, at the global model.
    losses: Floats


class Client(Protocol):
    """One client in one round, as the update of `Federation.for_each_client` sees it."""

    #: The vector that it keeps, as it was when the round began. It is read-only.
    state: Floats

    def step_count(self, work: LocalWork) -> int:
        """The number of steps in which it does that work."""

    def train(self, w: Floats, work: LocalWork) -> Floats:
        """Local training from `w`, on the same batches each time. Returns δ_k = w − w_k."""


#: (a `Client`, the vectors that were sent to it) → (its reply, its next state).
ClientUpdate = Callable[..., tuple[Floats, Floats]]
