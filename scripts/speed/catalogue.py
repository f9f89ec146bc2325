"""Every set-up that can be measured, and the cases on which it is."""

from dataclasses import dataclass, field
from typing import Any

from cases import CASES, COMPARED, CORES, RACES, Case

_COMPARED = tuple(case.name for case in COMPARED)
_GRADIENTS = tuple(case.name for case in COMPARED if not case.trains_locally)
_RACES = tuple(case.name for case in RACES)
#: By module: the divisor of a case's rounds, and the fewest rounds.
_SHORTENED = {"flower": (8, 4), "pfl": (4, 6), "loop": (3, 6)}


@dataclass(frozen=True)
class System:
    name: str
    #: The file in systems/ that runs it.
    module: str
    options: dict[str, Any] = field(default_factory=dict)
    #: The cases that it can run.
    cases: tuple[str, ...] = _COMPARED
    #: The cases of a default run, where these are fewer.
    usual: tuple[str, ...] | None = None
    #: A peer's virtual environment. By default the one that runs the benchmark.
    environment: str | None = None
    #: How many copies are launched, as the workers of one pfl simulation.
    workers: int = 1

    @property
    def is_peer(self) -> bool:
        return self.module in ("flower", "pfl")

    def runs(self, case: Case, every_pair: bool) -> bool:
        return case.name in (self.cases if every_pair or self.usual is None else self.usual)

    def rounds(self, case: Case) -> int:
        """Long rounds vary less, so the slower systems need fewer for a steady median."""
        divisor, fewest = _SHORTENED.get(self.module, (1, 0))
        return min(case.rounds, max(fewest, case.rounds // divisor))


def _flower(api: str, usual: tuple[str, ...] | None = None) -> System:
    cases = _COMPARED + _RACES if api == "legacy" else _COMPARED
    return System(f"flower-{api}", "flower", {"api": api}, cases, usual, environment="flower")


def _pfl(algorithm: str, layout: str, usual: tuple[str, ...] | None = None) -> System:
    return System(
        f"pfl-{algorithm}-{layout}",
        "pfl",
        {"algorithm": algorithm, "threads": CORES if layout == "threads" else 1},
        cases=_COMPARED if algorithm == "fedavg" else _GRADIENTS + _RACES,
        usual=usual,
        environment="pfl",
        workers=CORES if layout == "processes" else 1,
    )


SYSTEMS = {
    system.name: system
    for system in (
        System("fedepo-packed", "fedepo", {"actors": CORES}, cases=tuple(CASES)),
        System("fedepo-one-actor", "fedepo", {"actors": 1}, usual=()),
        System("fedepo-per-client", "fedepo", {"actors": "per-client"}, cases=("A",)),
        System(
            "fedepo-local", "fedepo", {"backend": "local", "threads": CORES}, _COMPARED + _RACES
        ),
        # For judging a change: the checkout in --baseline, a fast path turned off, and 8 groups.
        *(
            System(f"packed-{name}", "fedepo", {"actors": CORES, "variant": name}, cases, usual=())
            for name, cases in {
                "baseline": _COMPARED + _RACES,
                "no-socket": _COMPARED,
                "no-mallopt": _COMPARED,
                "groups": _COMPARED,
            }.items()
        ),
        _flower("legacy"),
        _flower("messages", usual=("A", "B", "D", "steps")),
        # For one gradient, FedAvg does all that the gradient-only algorithm does, and more.
        _pfl("fedavg", "single", usual=("steps",)),
        _pfl("fedavg", "threads", usual=("steps",)),
        _pfl("fedavg", "processes"),
        _pfl("gradient", "single"),
        _pfl("gradient", "threads"),
        _pfl("gradient", "processes"),
        System("loop", "loop"),
        # The same code on the peers' build of torch shows what a different build accounts for.
        System("loop-peer-torch", "loop", usual=("D",), environment="pfl"),
        System("floor-threads", "floor", {"layout": "threads"}, cases=_GRADIENTS),
        System("floor-processes", "floor", {"layout": "processes"}, cases=_GRADIENTS),
    )
}
