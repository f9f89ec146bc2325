"""What the benchmark finds. `results.json` is a `Results`, field by field."""

from dataclasses import dataclass, field
from statistics import median

from cases import Case

LOSS_TOLERANCE = 1e-5
DRIFT_TOLERANCE = 3e-4  # rounding gives up to about 2e-5, and losing one client of 1,000 about 7e-4


@dataclass(frozen=True)
class Agreement:
    loss: float
    reference_loss: float
    #: ‖w − reference‖ / ‖reference − w₀‖. It shows a lost client where the loss barely would.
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
    rounds: int
    #: Each round after the warm-up.
    round_seconds: list[float]
    #: From launch to the end of round 1.
    start_seconds: float
    peak_bytes: int
    agreement: Agreement | None = None

    @property
    def seconds(self) -> float:
        return median(self.round_seconds)

    @property
    def agrees(self) -> bool:
        return self.agreement is not None and self.agreement.holds


@dataclass(frozen=True)
class Failure:
    system: str
    case: str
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


@dataclass
class Results:
    command: str
    hardware: str
    #: Package versions by environment.
    versions: dict[str, dict[str, str]]
    smoke: bool
    cases: list[Case]
    measurements: list[Measurement] = field(default_factory=list)
    overheads: list[Overhead] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def launches(self, system: str, case: str) -> list[Measurement]:
        return [each for each in self.measurements if (each.system, each.case) == (system, case)]

    @property
    def sound(self) -> bool:
        """Whether everything ran and agreed. A missed target is a finding, not a fault."""
        checked = (*self.measurements, *self.overheads)
        return not self.failures and all(each.agrees for each in checked)
