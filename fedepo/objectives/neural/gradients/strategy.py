"""What a strategy is: a way to hold many clients' local models, so that they step together."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from fedepo.arrays import Floats, Indices
from fedepo.local_work import LocalWork
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.worker import Sampler


class Task(NamedTuple):
    """The arguments of `Worker.train`."""

    members: Indices
    sampler: Sampler
    work: LocalWork
    preference: Floats
    weights: Floats | None

    def part(self, positions: Indices) -> "Task":
        weights = None if self.weights is None else self.weights[positions]
        return self._replace(
            members=self.members[positions], preference=self.preference[positions], weights=weights
        )


class LocalSGDStrategy(ABC):
    """The models w_k of `count` clients, who start at the network's w and see `rows` rows each."""

    @abstractmethod
    def __init__(self, network: Network, count: int, rows: int) -> None: ...

    @classmethod
    @abstractmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        """Whether it can train this model, whose rows are known to be independent."""

    @staticmethod
    @abstractmethod
    def numbers(network: Network, rows: int) -> int | None:
        """How many numbers it keeps per client, or None where it does not pay."""

    @abstractmethod
    def forward(self, inputs: Any, /) -> Tensor:
        """The outputs for equal batches, laid one client after another, each from its model."""

    @abstractmethod
    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        """w_k ← decay_k · w_k − ∂loss/∂w_k, for a loss from the last `forward`."""

    @abstractmethod
    def updates(self, weights: Tensor | None) -> Tensor:
        """Σ weights_k (w − w_k), or one row per client."""

    @abstractmethod
    def squared_distances(self, scale: float) -> Tensor:
        """‖scale · w − w_k‖² for each client."""
