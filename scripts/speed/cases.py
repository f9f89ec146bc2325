"""The work that every system is given, on Fashion-MNIST in float32.

Most cases are a number of rounds of FedAvg. A race is a min-max problem, to be solved to `GAP`.
"""

from dataclasses import dataclass, replace
from typing import Literal, Self

CORES = 2
#: Small enough for smooth descent, so that rounding errors do not grow from round to round.
STEP_SIZE = 0.03
#: In a race: the weight of the L2 term, and how far above the optimum the worst loss may end.
L2, GAP = 0.001, 0.01


@dataclass(frozen=True)
class Case:
    """Client k owns the k-th run of `rows` training images, unless the case is a race."""

    name: str
    clients: int
    #: In a race the most that a client keeps, or None for all.
    rows: int | None
    model: Literal["linear", "mlp", "cnn"]
    #: For the fastest systems; see `System.rounds`. In a race, a limit that the cap comes before.
    rounds: int
    local_steps: int = 1
    batch_size: int | None = None
    classes: int = 10
    #: Whether this is the problem of the shipped scenario of the same name.
    race: bool = False

    @property
    def trains_locally(self) -> bool:
        """Otherwise a round is one full-batch gradient per client."""
        return self.batch_size is not None

    @property
    def title(self) -> str:
        if self.race:
            return f"{self.name}: {self.clients} clients, to within {100 * GAP:g} % of the optimum"
        steps = f", {self.local_steps} steps of {self.batch_size}" if self.trains_locally else ""
        return f"{self.name}: {self.clients:,} clients × {self.rows}, {self.model}{steps}"

    def tiny(self) -> Self:
        """The same kind of work, at a size that only shows whether it runs."""
        batch_size, rounds = self.batch_size and 4, 100 if self.race else 3
        clients = min(self.clients, 4)
        return replace(self, clients=clients, rows=24, rounds=rounds, batch_size=batch_size)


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
RACES = (
    Case("fashion-3", 3, None, "linear", rounds=10**6, classes=3, race=True),
    Case("fashion-100", 100, None, "linear", rounds=10**6, race=True),
)
CASES = {case.name: case for case in COMPARED + RACES + SCALING}
