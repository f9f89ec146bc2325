"""What the benchmark finds. `results.json` is a `Results`, field by field."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple, Self

from cases import GAP, Case

LOSS_TOLERANCE = 1e-5
DRIFT_TOLERANCE = 3e-4  # rounding gives up to about 2e-5, and losing one client of 1,000 about 7e-4


@dataclass(frozen=True)
class Agreement:
    #: The mean loss of the returned model; in a race, its worst client's.
    loss: float
    #: That of plain torch's model; in a race, what the system took `loss` to be.
    reference_loss: float
    #: ‖w − reference‖ / ‖reference − w₀‖. It shows a lost client where the loss barely would.
    #: In a race it sets an early model of a peer against that of `fedepo.AFL`.
    drift: float

    @property
    def holds(self) -> bool:
        close = abs(self.loss - self.reference_loss) <= LOSS_TOLERANCE
        return close and self.drift <= DRIFT_TOLERANCE


@dataclass
class Measurement:
    """One launch of one system."""

    system: str
    case: str
    #: Which pass over the whole list it was in, from 1.
    launch: int
    rounds: int
    #: Each round after the warm-up.
    round_seconds: list[float]
    #: From launch to the end of round 1.
    start_seconds: float
    peak_bytes: int
    #: In a race: from launch to the end of the last round, and the gap of the best model by then.
    end_seconds: float | None = None
    gap: float | None = None
    agreement: Agreement | None = None

    @property
    def seconds(self) -> float:
        return median(self.round_seconds)

    def seconds_to_model(self, cap: float) -> float:
        return self.end_seconds if self.gap <= GAP and self.end_seconds <= cap else math.inf

    @property
    def agrees(self) -> bool:
        return self.agreement is not None and self.agreement.holds


@dataclass(frozen=True)
class Failure:
    system: str
    case: str
    launch: int
    cause: str


@dataclass(frozen=True)
class Overhead:
    """`fedepo.minimize` beside a bare loop, on one of the paper's problems."""

    family: str
    clients: int
    #: Per round, as are the loop's.
    fedepo_seconds: float
    loop_seconds: float
    #: The largest difference between the two final models.
    difference: float

    @property
    def agrees(self) -> bool:
        return self.difference <= 1e-9


class Figure(NamedTuple):
    """A contender's figure on a case, or the ratio of two."""

    #: By launch. Empty if every launch failed.
    values: dict[int, float]
    #: The set-ups behind it.
    source: str
    #: Whether no launch of any of the contenders' set-ups failed, or reached another model.
    whole: bool
    #: For a ratio with a time beyond the cap: whether the true one is "over" or "under" it.
    bound: str = ""

    @property
    def median(self) -> float:
        return median(self.values.values())


@dataclass
class Results:
    command: str
    hardware: str
    #: Package versions by environment.
    versions: dict[str, dict[str, str]]
    smoke: bool
    repeats: int
    #: The seconds from launch that a system has in a race.
    cap: float
    cases: list[Case]
    measurements: list[Measurement] = field(default_factory=list)
    overheads: list[Overhead] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        for each in saved["measurements"]:
            each["agreement"] = each["agreement"] and Agreement(**each["agreement"])
        kinds = {
            "cases": Case,
            "measurements": Measurement,
            "overheads": Overhead,
            "failures": Failure,
        }
        lists = {name: [kind(**each) for each in saved[name]] for name, kind in kinds.items()}
        return cls(**saved | lists)

    def launches(self, system: str, case: str) -> list[Measurement]:
        return [each for each in self.measurements if (each.system, each.case) == (system, case)]

    @property
    def sound(self) -> bool:
        """Whether everything ran and agreed. A missed target is a finding, not a fault."""
        checked = (*self.measurements, *self.overheads)
        return not self.failures and all(each.agrees for each in checked)
