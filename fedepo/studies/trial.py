"""One run within a study. However it ends, the result is plain data."""

import dataclasses
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fedepo.algorithms.base import Algorithm
from fedepo.engine.history import History
from fedepo.engine.job import Engine, Plan
from fedepo.engine.records import ClientResult
from fedepo.engine.result import Result
from fedepo.engine.solve import solve
from fedepo.errors import InputError
from fedepo.objectives.problem import Problem


class Key(NamedTuple):
    """Names a trial within its study."""

    label: str
    seed: int
    #: The index into the grid; None for the run that counts.
    point: int | None = None


class Trial(NamedTuple):
    key: Key
    algorithm: Algorithm
    #: Laid over the algorithm's own settings.
    changes: Mapping[str, Any]
    #: In place of one plain run.
    procedure: "Callable[[Problem, Algorithm, Plan, Engine], Outcome] | None" = None


@dataclass(frozen=True)
class Outcome:
    """How a trial ended."""

    #: A run's status; or "refused", "failed", "unscored", "skipped", "unfinished" or "unreadable".
    status: str
    message: str
    #: The values of the tuned fields.
    point: Mapping[str, float] = field(default_factory=dict)
    worst_weighted_loss: float | None = None
    lower_bound: float | None = None
    #: What a grid point is judged by: a loss, or the value of `compare.metric`.
    score: float | None = None
    clients: Sequence[ClientResult] = ()
    history: History = field(default_factory=History)
    groups: Sequence[ClientResult] = ()

    def of(self, unit: str) -> Sequence[ClientResult]:
        return self.groups if unit == "group" else self.clients

    @property
    def finished(self) -> bool:
        return self.status in ("converged", "round-limit")


def run_trial(problem: Problem, plan: Plan, trial: Trial, engine: Engine) -> Outcome:
    """Run in this process. Only Ctrl-C raises."""
    algorithm = trial.algorithm
    try:
        if trial.changes:
            algorithm = type(algorithm).from_table({**algorithm.to_table(), **trial.changes})
        here = dataclasses.replace(
            engine,
            backend="local",
            threads=engine.threads or 1,
            address=None,
            cpus=None,
            gpus=None,
            trial_timeout=None,
        )
        return (trial.procedure or _one_run)(problem, algorithm, plan, here)
    except InputError as error:
        return Outcome("refused", str(error))
    except Exception as error:  # a user's algorithm or client may raise anything
        trace = "".join(traceback.format_exception(error))
        return Outcome("failed", f"{type(error).__name__}: {error}\n\n{trace}")


def solved(problem: Problem, algorithm: Algorithm, plan: Plan, engine: Engine) -> Result:
    """Ctrl-C ends the study, and not just this run."""
    result = solve(problem, algorithm, plan, engine)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def _one_run(problem: Problem, algorithm: Algorithm, plan: Plan, engine: Engine) -> Outcome:
    result = solved(problem, algorithm, plan, engine)
    return Outcome(
        status=result.status,
        message=result.message,
        worst_weighted_loss=result.worst_weighted_loss,
        lower_bound=result.lower_bound,
        clients=result.clients,
        history=result.history,
        groups=result.groups or (),
    )
