"""Runs a scenario or a problem."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.engine.driver import Watcher
from fedepo.engine.result import Result
from fedepo.errors import InputError
from fedepo.objectives.problem import Problem
from fedepo.runs.build import open_given, open_problem
from fedepo.runs.execution import execute
from fedepo.runs.folder import check_free
from fedepo.runs.loading import load, load_without_problem
from fedepo.runs.scenario import RunConfig


def run(
    scenario: str | os.PathLike[str] | Problem,
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    algorithm: Algorithm | None = None,
    resume: bool = False,
) -> Result:
    """Run a scenario file, a shipped scenario by name, or a `Problem`.

    Args:
        scenario: The file, the name or the problem.
        out: The run's folder. Without one, nothing is written.
        overrides: Values by dotted key, such as `{"algorithm.name": "afl", "rounds": 50}`.
        algorithm: An algorithm to use in place of the scenario's.
        resume: Continue the run in `out`.
    """
    config: RunConfig
    resumed, keys = Path(out) if out and resume else None, dict[str, Any]()
    if isinstance(scenario, Problem):
        config, keys = load_without_problem(overrides)
        opened = open_given(scenario, config, resumed)
    else:
        config = loaded = load(scenario, overrides, resumed)
        opened = open_problem(loaded, resumed)
    folder = output_folder(out, resume)
    with opened as problem:
        problem = problem.updated(**keys)
        warn_about_groups(problem)
        return run_problem(
            problem, config if algorithm is None else config.using(algorithm), folder, resume
        )


def warn_about_groups(problem: Problem) -> None:
    """What the command line prints as notes."""
    for note in problem.clients.groups.notes() if problem.clients.groups else ():
        warnings.warn(note, stacklevel=3)


def output_folder(out: str | os.PathLike[str] | None, resume: bool) -> Path | None:
    """A folder that is taken is refused here, before any data is read."""
    if out is None:
        if resume:
            raise InputError("resume needs out, the folder of the run to continue.")
        return None
    check_free(Path(out), resume)
    return Path(out)


def run_problem(
    problem: Problem,
    config: RunConfig,
    folder: Path | None,
    resume: bool,
    watch: Watcher | None = None,
) -> Result:
    """Run, and leave a complete folder."""
    result = execute(problem, config, folder, resume, watch)
    if folder is not None:
        from fedepo.report.run_report import write_run_report

        write_run_report(folder, figures=result.status != "interrupted")
    return result
