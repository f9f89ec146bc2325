"""One system on one case: what its processes are told, and the files through which they answer.

This is imported in the peers' environments too, so it needs NumPy alone.
"""

import json
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from cases import Case


@dataclass(frozen=True)
class Inputs:
    """A case's arrays on disk. They are mapped, so that all processes share one copy."""

    case: Case
    folder: Path

    def file(self, array: str) -> Path:
        return self.folder / f"{self.case.name}-{array}.npy"

    def load(self, array: str) -> np.ndarray:
        """One of "x", "y", "w0" and "batches" (rows by round, client and step)."""
        return np.asarray(np.load(self.file(array), mmap_mode="c"))


@dataclass(frozen=True)
class Trial:
    inputs: Inputs
    rounds: int
    options: dict[str, Any]
    folder: Path

    def to_argument(self) -> str:
        return json.dumps(asdict(self), default=str)

    @classmethod
    def from_argument(cls) -> Self:
        given = json.loads(sys.argv[1])
        inputs = Inputs(Case(**given["inputs"]["case"]), Path(given["inputs"]["folder"]))
        return cls(inputs, given["rounds"], given["options"], Path(given["folder"]))

    @property
    def first_round(self) -> Path:
        """Holds the time at which round 1 ended, on the clock that all processes share."""
        return self.folder / "first-round"

    def finish(self, w: np.ndarray, ends: Sequence[float]) -> None:
        """Hand back the final model, and the time at which each round ended."""
        np.savez(self.folder / "outcome.npz", w=w, ends=ends)

    def outcome(self) -> tuple[np.ndarray, np.ndarray]:
        with np.load(self.folder / "outcome.npz") as saved:
            return saved["w"], saved["ends"]


class Clock:
    """Notes the end of each round."""

    def __init__(self, trial: Trial) -> None:
        self._first_round = trial.first_round
        self.ends: list[float] = []

    def tick(self) -> None:
        self.ends.append(time.monotonic())
        if len(self.ends) == 1:
            self._first_round.write_text(repr(self.ends[0]))
