"""The work that every system is given: FedAvg on Fashion-MNIST in float32, with no evaluation."""

from dataclasses import dataclass, replace
from typing import Literal, Self

CORES = 2
#: Small enough for smooth descent, so that rounding errors do not grow from round to round.
STEP_SIZE = 0.03


@dataclass(frozen=True)
class Case:
    """Client k owns the k-th run of `rows` training images."""

    name: str
    clients: int
    rows: int
    model: Literal["linear", "mlp", "cnn"]
    #: For the fastest systems. The others run fewer; see `System.rounds`.
    rounds: int
    local_steps: int = 1
    batch_size: int | None = None

    @property
    def trains_locally(self) -> bool:
        """Otherwise a round is one full-batch gradient per client."""
        return self.batch_size is not None

    @property
    def title(self) -> str:
        steps = f", {self.local_steps} steps of {self.batch_size}" if self.trains_locally else ""
        return f"{self.name}: {self.clients:,} clients × {self.rows}, {self.model}{steps}"

    def tiny(self) -> Self:
        """The same kind of work, at a size that only shows whether it runs."""
        batch_size = self.batch_size and 4
        return replace(self, clients=4, rows=24, rounds=3, batch_size=batch_size)


COMPARED = (
    Case("A", 10, 600, "linear", rounds=120),
    Case("B", 100, 60, "linear", rounds=80),
    Case("C", 1000, 60, "linear", rounds=24),
    Case("D", 100, 60, "mlp", rounds=30),
    Case("steps", 100, 600, "mlp", rounds=12, local_steps=5, batch_size=32),
    Case("cnn", 100, 60, "cnn", rounds=10),
)
# Six rows each is what 60,000 images give to 10,000 clients.
SCALING = (
    Case("1k", 1000, 6, "linear", rounds=80),
    Case("10k", 10_000, 6, "linear", rounds=24),
)
CASES = {case.name: case for case in COMPARED + SCALING}
