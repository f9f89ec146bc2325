"""Runs trials: as tasks on one Ray cluster, or one after another in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from fedepo.engine.job import Engine, Plan
from fedepo.objectives.problem import Problem
from fedepo.studies.trial import Key, Outcome, Trial, run_trial

#: Batches are asked for one at a time, so that only the data in use is held.
Batches = Iterable[tuple[Problem, Plan, Sequence[Trial]]]
Runner = Callable[[Batches], Iterator[tuple[Key, Outcome]]]


@contextmanager
def open_pool(engine: Engine) -> Iterator[Runner]:
    """A function that yields outcomes as they come. Ray starts with the first trial."""
    if engine.backend == "local":
        yield lambda batches: (
            (trial.key, run_trial(problem, plan, trial, engine))
            for problem, plan, trials in batches
            for trial in trials
        )
        return
    from fedepo.studies.ray_pool import RayPool

    with RayPool(engine) as pool:
        yield pool.run
