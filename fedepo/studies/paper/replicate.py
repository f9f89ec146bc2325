"""One trial of Figure 2: every algorithm's grid on one random instance."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_search import SearchState
from fedepo.arrays import Floats
from fedepo.studies.paper import optimum
from fedepo.studies.paper.instances import Instance, draw
from fedepo.studies.paper.protocol import Protocol, grids
from fedepo.studies.paper.sweep import Run, Sweep

_TIMINGS = 3


class Replicate(NamedTuple):
    family: str
    clients: int
    number: int

    def instance(self, protocol: Protocol) -> Instance:
        return draw(self.family, self.clients, protocol.dimension, protocol.seed, self.number)


@dataclass(frozen=True)
class Outcome:
    """One algorithm in one trial."""

    trial: Replicate
    #: J*, the true optimum, and the number of objectives that are at the maximum there.
    target: float
    optimum: float
    active: int
    #: The setting that first came within ε of J*, and the step at which it did. If none did:
    #: the setting that came nearest, and the step limit.
    winner: Algorithm
    iterations: int
    reached: bool
    #: Relative gaps to the optimum: the winner's at that step; the best setting's at the end;
    #: and the lowest of any setting at any step. The last two are NaN outside the gap trials.
    gap_at_target: float
    final_gap: float
    lowest_gap: float
    #: EPO Search's linear programs over the whole grid, and those without a solution.
    programs: int
    fallbacks: int


def run_replicate(trial: Replicate, protocol: Protocol) -> list[Outcome]:
    """Each algorithm's outcome. A grid stops at its first hit, which no other setting can beat."""
    instance = trial.instance(protocol)
    to_the_end = trial.number < protocol.gap_trials
    outcomes, target = [], math.nan

    def near(levels: Floats) -> bool:
        return bool((np.abs(levels - target) <= protocol.tolerance).any())

    with threadpool_limits(1):
        best = optimum.solve(instance)
        for settings in grids().values():
            sweep = Sweep(settings, instance, protocol.steps)
            levels = sweep.levels(until=None if to_the_end else near)
            if math.isnan(target):  # nothing was near it, so the subgradient grid ran in full
                target = float(levels.min())
            step, column = _first_hit(np.abs(levels - target), protocol.tolerance)
            reached = near(levels[step])
            gaps = levels / best.value - 1
            searches = [run.state for run in sweep.runs if isinstance(run.state, SearchState)]
            outcome = Outcome(
                trial=trial,
                target=target,
                optimum=best.value,
                active=best.active,
                winner=settings[column],
                iterations=step if reached else protocol.steps,
                reached=reached,
                gap_at_target=gaps[step, column] if reached else math.nan,
                final_gap=gaps[-1].min() if to_the_end else math.nan,
                lowest_gap=gaps.min() if to_the_end else math.nan,
                programs=sum(state.programs for state in searches),
                fallbacks=sum(state.fallbacks for state in searches),
            )
            outcomes.append(outcome)
    return outcomes


def _first_hit(distances: Floats, tolerance: float) -> tuple[int, int]:
    """The first step with a setting within the tolerance, or else the nearest; and that setting."""
    nearest = distances.min(axis=1)
    hits = np.flatnonzero(nearest <= tolerance)
    step = int(hits[0] if len(hits) else nearest.argmin())
    return step, int(distances[step].argmin())


def time_winner(outcome: Outcome, protocol: Protocol) -> float:
    """Seconds for the winner's iterations, with losses and gradients: the best of three runs."""
    instance = outcome.trial.instance(protocol)
    seconds = []
    for _ in range(_TIMINGS):
        run = Run([outcome.winner], instance, protocol.steps)
        start = time.perf_counter()
        for _ in range(outcome.iterations):
            run.step()
            if run.converged:
                break
        seconds.append(time.perf_counter() - start)
    return min(seconds)
