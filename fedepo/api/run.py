"""Runs a scenario."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.engine.driver import Watcher
from fedepo.engine.result import Result
from fedepo.errors import InputError
from fedepo.runs.execution import execute
from fedepo.runs.folder import check_free
from fedepo.runs.loading import load
from fedepo.runs.problem import Problem, prepare
from fedepo.runs.scenario import Scenario


def run(
    scenario: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    algorithm: Algorithm | None = None,
    resume: bool = False,
) -> Result:
    """Run a scenario file, or a shipped scenario by name.

    Args:
        scenario: The file or the name.
        out: The run's folder. Without one, nothing is written.
        overrides: Values by dotted key, such as `{"algorithm.name": "afl", "rounds": 50}`.
        algorithm: An algorithm to use in place of the scenario's.
        resume: Continue the run in `out`.
    """
    loaded = load(scenario, overrides)
    if algorithm is not None:
        loaded = loaded.using(algorithm)
    folder = None if out is None else Path(out)
    return run_problem(ready(loaded, folder, resume), folder, resume)


def ready(scenario: Scenario, folder: Path | None, resume: bool) -> Problem:
    """The scenario's problem. A folder that is taken is refused before any data is read."""
    if folder is not None:
        check_free(folder, resume)
    elif resume:
        raise InputError("resume needs out, the folder of the run to continue.")
    return prepare(scenario)


def run_problem(
    problem: Problem, folder: Path | None, resume: bool, watch: Watcher | None = None
) -> Result:
    """Run, and leave a complete folder."""
    result = execute(problem, folder, resume, watch)
    if folder is not None:
        from fedepo.report.run_report import write_run_report

        write_run_report(folder, figures=result.status != "interrupted")
    return result
