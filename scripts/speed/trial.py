"""One system on one case: what its processes are told, and the files through which they answer.

This is imported in the peers' environments too, so it needs NumPy alone.
"""

import hashlib
import json
import math
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from cases import GAP, Case

#: By race: its optimum and the peers' settings, as tuning.py found them.
TUNED = Path(__file__).with_name("tuned.json")
#: The round whose model shows that a peer follows fedepo's rule. Later, rounding errors grow.
CHECKED_ROUND = 10


@dataclass(frozen=True)
class Inputs:
    """A case's arrays on disk. They are mapped, so that all processes share one copy."""

    case: Case
    folder: Path

    def file(self, array: str) -> Path:
        return self.folder / f"{self.case.name}-{array}.npy"

    def load(self, array: str) -> np.ndarray:
        """One of "x", "y", "sizes", "w0" and "batches" (rows by round, client and step)."""
        return np.asarray(np.load(self.file(array), mmap_mode="c"))

    def digest(self) -> str:
        found = hashlib.sha256()
        for array in ("x", "y", "sizes", "w0"):
            found.update(self.load(array))
        return found.hexdigest()[:16]


@dataclass(frozen=True)
class Trial:
    inputs: Inputs
    rounds: int
    options: dict[str, Any]
    folder: Path
    #: In a race: the optimum, a peer's settings of AFL, and the time at which the cap is reached.
    optimum: float = math.nan
    settings: dict[str, float] | None = None
    deadline: float = math.inf

    def to_argument(self) -> str:
        return json.dumps(asdict(self), default=str)

    @classmethod
    def from_argument(cls) -> Self:
        given = json.loads(sys.argv[1])
        inputs = Inputs(Case(**given["inputs"]["case"]), Path(given["inputs"]["folder"]))
        return cls(**given | {"inputs": inputs, "folder": Path(given["folder"])})

    @property
    def first_round(self) -> Path:
        """Holds the time at which round 1 ended, on the clock that all processes share."""
        return self.folder / "first-round"

    def gap(self, worst: float) -> float:
        return worst / self.optimum - 1

    def finish(self, w: np.ndarray, ends: Sequence[float], **more: Any) -> None:
        """Hand back the final model, and the time at which each round ended."""
        np.savez(self.folder / "outcome.npz", w=w, ends=ends, **more)

    def outcome(self) -> dict[str, np.ndarray]:
        with np.load(self.folder / "outcome.npz") as saved:
            return dict(saved)


class Clock:
    """Notes the end of each round."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.ends: list[float] = []

    def tick(self) -> None:
        self.ends.append(time.monotonic())
        if len(self.ends) == 1:
            self.trial.first_round.write_text(repr(self.ends[0]))


class Referee(Clock):
    """Keeps the best model of a race, and says when the race is over."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial)
        self.over = False
        self._best: dict[str, Any] = {"worst": math.inf}

    def late(self) -> bool:
        """Whether the cap has passed. Two rounds are always run, so that one can be timed."""
        return bool(self.ends) and time.monotonic() > self.trial.deadline

    def see(self, w: np.ndarray, worst: float, late: bool) -> None:
        """End a round, in which the clients' losses have shown how good `w` is."""
        self.tick()
        if len(self.ends) <= CHECKED_ROUND:
            self._best["early"] = w
        if worst <= self._best["worst"]:
            self._best |= {"w": w, "worst": worst}
        self.over = late or self.trial.gap(worst) <= GAP or len(self.ends) == self.trial.rounds

    def finish(self) -> None:
        self.trial.finish(ends=self.ends, **self._best)
