"""The speed targets, and whether one run's results meet them."""

import operator
from collections.abc import Iterator
from typing import NamedTuple

from cases import COMPARED
from figures import FLOOR, FLOWER, MEMORY, PFL, RAY, ROUND, START_UP, figure, ratio
from records import Figure, Results

#: How many times faster than a peer's fastest set-up a round on Ray is to be.
SPEED_UPS = {
    FLOWER: {"A": 10, "B": 30, "C": 50, "D": 15, "steps": 5},
    PFL: {"A": 1.5, "B": 3, "C": 3.5, "D": 2, "steps": 4, "cnn": 2.5},
}
_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt, ">": operator.gt}


class Target(NamedTuple):
    name: str
    relation: str
    bound: float
    #: None unless all that it needs was launched.
    figure: Figure | None

    @property
    def met(self) -> bool:
        measured = self.figure and self.figure.values
        return bool(measured) and _RELATIONS[self.relation](self.figure.median, self.bound)


def targets(results: Results) -> Iterator[Target]:
    def compared(case: str, quantity: str, above: str, below: str, *goal: str | float) -> Target:
        figures = (figure(results, each, case, quantity) for each in (above, below))
        return Target(f"{case}: {quantity}, {above} / {below}", *goal, ratio(*figures, results.cap))

    for peer, bounds in SPEED_UPS.items():
        for case, bound in bounds.items():
            yield compared(case, ROUND, peer, RAY, "≥", bound)
    yield compared("C", ROUND, RAY, FLOOR, "≤", 1.3)
    yield compared("C", ROUND, RAY, "loop", "≤", 0.5)
    yield from (compared(case.name, START_UP, FLOWER, RAY, ">", 1) for case in COMPARED)
    yield from (compared(case.name, START_UP, RAY, PFL, "≤", 1.3) for case in COMPARED)
    yield from (compared(case.name, MEMORY, FLOWER, RAY, ">", 1) for case in COMPARED)
    yield Target("10k: memory in GB", "<", 3, figure(results, RAY, "10k", MEMORY))
    rounds = (figure(results, RAY, case, ROUND) for case in ("10k", "1k"))
    yield Target("round, 10k / 1k", "≤", 11, ratio(*rounds, results.cap))
    for each in results.overheads:
        values = {1: each.fedepo_seconds / each.loop_seconds} if each.agrees else {}
        found = Figure(values, "fedepo-local / NumPy loop", each.agrees)
        yield Target(f"{each.family}, K = {each.clients}", "≤", 2, found)
