"""Compares algorithms on a scenario or a problem."""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedepo.api.run import warn_about_groups
from fedepo.errors import InputError
from fedepo.report import exports
from fedepo.report.findings import findings
from fedepo.studies.candidates import Choices
from fedepo.studies.leaderboard import Leaderboard, read_leaderboard
from fedepo.studies.problems import Source
from fedepo.studies.runner import Watcher, run_trials
from fedepo.studies.study import Study, plan_study

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class ComparisonResult:
    """What a comparison found. The tables have the columns of the CSV files of their names."""

    #: The main result in a sentence, and a warning if the test data disagrees.
    finding: str
    #: One row per algorithm, best first, indexed by its label. Any reference rows come last.
    results: "pd.DataFrame" = field(repr=False)
    #: One row per algorithm and seed.
    runs: "pd.DataFrame" = field(repr=False)
    #: One row per algorithm, seed and client.
    clients: "pd.DataFrame" = field(repr=False)
    #: One row per grid point tried.
    tuning: "pd.DataFrame" = field(repr=False)
    #: What the scenario sets that this comparison had no use for.
    notes: tuple[str, ...] = ()
    out: Path | None = None
    #: One row per algorithm, seed and group. None if the rows have no groups.
    groups: "pd.DataFrame | None" = field(default=None, repr=False)


def compare(
    scenario: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    algorithms: Choices | None = None,
    seeds: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    references: bool | None = None,
) -> ComparisonResult:
    """Tune and run several algorithms on the same problems, with the same round budget.

    Args:
        scenario: A file or the name of a shipped scenario; a `Problem`; or a function from a
            seed to a `Problem`, which is called with the global generators seeded.
        out: The folder for the report and the tables. Without one, nothing is kept.
        algorithms: Names and `Algorithm` subclasses, which are tuned over their `search_space`,
            and instances, which run as they are. A dict gives them labels. By default the
            scenario's `compare.algorithms`, or else all.
        seeds: The number of seeds, in place of `compare.seeds`.
        overrides: Values by dotted key, such as `{"compare.grid_size": 4, "rounds": 50}`.
        resume: Run only the trials that `out` lacks.
        references: Add the rows "pooled" and "alone", which are not ranked, and count the clients
            that do better than alone. In place of `compare.references`.
    """
    import pandas as pd

    if out is None and resume:
        raise InputError("resume needs out, the folder of the comparison to continue.")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        study = plan_study(scenario, overrides, algorithms, seeds, folder, resume, references)
        warn_about_groups(study.first)
        board = run_study(study, folder, resume, report=out is not None)
    found = findings(board)
    return ComparisonResult(
        finding=" ".join(filter(None, [found.headline, found.warning])),
        results=pd.DataFrame(exports.results(board)).set_index("algorithm"),
        runs=pd.DataFrame(exports.runs(board)),
        clients=pd.DataFrame(exports.clients(board)),
        tuning=pd.DataFrame(exports.tuning(board)),
        notes=tuple(study.notes),
        out=None if out is None else folder,
        groups=pd.DataFrame(exports.groups(board)) if "group" in board.units else None,
    )


def run_study(
    study: Study, folder: Path, resume: bool, watch: Watcher | None = None, report: bool = True
) -> Leaderboard:
    """Run what is left of a study, and leave a complete folder."""
    run_trials(study, folder, resume, watch)
    board = read_leaderboard(folder)
    if report:
        from fedepo.report.study_report import write_study_report

        write_study_report(folder, board)
    return board
