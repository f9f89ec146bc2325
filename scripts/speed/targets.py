"""The speed targets, and whether one run's results meet them."""

import operator
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from cases import COMPARED
from catalogue import SYSTEMS
from records import Results

#: How many times faster than a peer's fastest set-up a round on Ray is to be.
SPEED_UPS = {
    "flower": {"A": 10, "B": 30, "C": 50, "D": 15, "steps": 5},
    "pfl": {"A": 1, "B": 3, "C": 6, "D": 2, "steps": 1.5},
}
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt, ">": operator.gt}
_PACKED = ["fedepo-packed"]
_ON_RAY = [
    name for name, each in SYSTEMS.items() if name.startswith("fedepo") and "actors" in each.options
]


class Figure(NamedTuple):
    value: float
    #: The set-ups behind it.
    source: str


class Target(NamedTuple):
    name: str
    relation: str
    bound: float
    #: None unless all that it needs was measured, and agreed with the reference.
    figure: Figure | None

    @property
    def met(self) -> bool:
        return self.figure is not None and _RELATIONS[self.relation](self.figure.value, self.bound)


def targets(results: Results) -> Iterator[Target]:
    def best(systems: list[str], case: str, quantity: str = "seconds") -> Figure | None:
        figures = [
            Figure(median(getattr(each, quantity) for each in launches), system)
            for system in systems
            if (launches := results.launches(system, case)) and all(m.agrees for m in launches)
        ]
        return min(figures, default=None)

    def gigabytes(case: str) -> Figure | None:
        peaks = [each.peak_bytes for each in results.launches(_PACKED[0], case) if each.agrees]
        return Figure(max(peaks) / 1e9, _PACKED[0]) if peaks else None

    for peer, bounds in SPEED_UPS.items():
        for case, bound in bounds.items():
            ratio = _ratio(best(_set_ups(peer), case), best(_ON_RAY, case))
            yield Target(f"{case}: round, {peer} / fedepo", "≥", bound, ratio)
    ratio = _ratio(best(_ON_RAY, "C"), best(_set_ups("floor"), "C"))
    yield Target("C: round, fedepo / floor", "≤", 1.3, ratio)
    ratio = _ratio(best(_PACKED, "C"), best(["loop"], "C"))
    yield Target("C: round, fedepo / loop", "≤", 0.5, ratio)
    yield Target("C: memory in GB", "<", 2.5, gigabytes("C"))
    for case in (each.name for each in COMPARED):
        starts = (best(each, case, "start_seconds") for each in (_set_ups("flower"), _PACKED))
        yield Target(f"{case}: start-up, flower / fedepo", ">", 1, _ratio(*starts))
    yield Target("10k: memory in GB", "<", 3, gigabytes("10k"))
    yield Target("round, 10k / 1k", "≤", 11, _ratio(best(_PACKED, "10k"), best(_PACKED, "1k")))
    for each in results.overheads:
        ratio = Figure(each.fedepo_seconds / each.loop_seconds, "fedepo-local / NumPy loop")
        yield Target(f"{each.family}, K = {each.clients}", "≤", 2, ratio if each.agrees else None)


def _set_ups(module: str) -> list[str]:
    return [name for name, system in SYSTEMS.items() if system.module == module]


def _ratio(above: Figure | None, below: Figure | None) -> Figure | None:
    if above is None or below is None:
        return None
    return Figure(above.value / below.value, f"{above.source} / {below.source}")
