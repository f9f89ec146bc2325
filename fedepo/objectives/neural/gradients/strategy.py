"""What a strategy is: a way to hold many clients' local models, so that they step together."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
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
    def __init__(self, network: Network, sample: Batch, count: int, rows: int) -> None: ...

    @classmethod
    @abstractmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        """Whether it can train this model, whose rows are known to be independent."""

    @staticmethod
    @abstractmethod
    def numbers(network: Network, sample: Batch, rows: int) -> int:
        """How many numbers it keeps per client."""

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
        """‖scale · w − w_k‖² for each client. The scale is 1 unless the steps had a decay."""


class LayerStack(ABC):
    """One layer of those models. The methods are a `LocalSGDStrategy`'s, for its parameters."""

    #: The tensors of the last `forward` at which `step` needs the loss's gradient.
    taps: Sequence[Tensor]

    @abstractmethod
    def __init__(self, layer: Any, count: int, rows: int) -> None: ...

    @staticmethod
    @abstractmethod
    def numbers(layer: Any, rows: int) -> int: ...

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def step(self, slopes: Sequence[Tensor], decay: Tensor | None) -> None: ...

    @abstractmethod
    def updates(self, weights: Tensor | None) -> list[Tensor]:
        """One flat part for each parameter."""

    @abstractmethod
    def squared_distances(self, scale: float) -> Tensor: ...
