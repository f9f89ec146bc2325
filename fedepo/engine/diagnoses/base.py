"""What a diagnosis is, and what the checks may look at."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.driver import Run
from fedepo.errors import listing
from fedepo.metrics.tally import Tally
from fedepo.objectives.problem import Problem


@dataclass(frozen=True)
class Diagnosis:
    """A reason not to take a result at face value."""

    #: A name to test for, such as "no-better-than-constant". It does not change between releases.
    kind: str
    #: The cause and the way out, in words.
    message: str

    def __str__(self) -> str:
        return f"Warning: {self.message}"


@dataclass(frozen=True)
class Evidence:
    """A run that has ended, with what the scoring of its model has left."""

    problem: Problem
    run: Run
    #: The objectives at the returned model, times the preference. NaN if they are not known.
    weighted: Floats
    dual: Floats
    #: By split and by client. Empty if the clients were not scored.
    tallies: Mapping[str, Mapping[int, Tally]]
    #: Whether the returned model has buffers that training changes.
    has_buffers: bool

    @property
    def finished(self) -> bool:
        """Otherwise nobody expects much of the model."""
        return self.run.status in ("converged", "round-limit") and self.run.snapshot.round > 0

    @cached_property
    def pooled(self) -> dict[str, Tally]:
        """All the clients' samples, by split."""
        return {split: Tally.merged(list(own.values())) for split, own in self.tallies.items()}

    @cached_property
    def weights(self) -> Floats:
        """Each client's, or group's, share of the weight that the dual puts on their own losses."""
        cells, weights = self.run.job.cells, np.maximum(self.dual, 0)
        weights = weights if cells is None else cells.cell_weights(weights)
        return weights / (weights.sum() or 1.0)

    @cached_property
    def client_weights(self) -> Floats:
        """The same; but where groups hold the weights, what falls on each client's rows."""
        cells = self.run.job.group_cells
        return self.weights if cells is None else cells @ (self.weights / cells.sum(0))

    def classes(self, columns: Sequence[int]) -> str:
        """By their names, where they have any."""
        names = (self.problem.description or {}).get("classes")
        return listing([names[column] if names else str(column) for column in columns])


def without(diagnoses: Iterable[Diagnosis], message: str) -> str:
    """The rest of a result's message, for where its diagnoses are shown apart."""
    for diagnosis in diagnoses:
        message = message.replace(f" {diagnosis}", "")
    return message
