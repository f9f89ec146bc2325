"""Runs a problem into a folder: checkpoints as it goes, and the outputs at the end."""

import dataclasses
from pathlib import Path

import tomli_w

from fedepo.engine.driver import Watcher, solve
from fedepo.engine.history import History
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot
from fedepo.errors import InputError, RunError
from fedepo.runs import checkpoint
from fedepo.runs.files import write_atomically
from fedepo.runs.folder import SCENARIO, claimed, save_checkpoint
from fedepo.runs.outputs import write_outputs
from fedepo.runs.problem import Problem
from fedepo.runs.resuming import resume_point


def execute(
    problem: Problem, folder: Path | None, resume: bool = False, watch: Watcher | None = None
) -> Result:
    """With no folder, nothing is written."""
    job, engine = problem.job(), problem.scenario.engine
    if folder is None:
        return solve(job, problem.clients, engine, watch=watch)
    table, fingerprint = problem.scenario.to_table(), problem.fingerprint()
    saved = False

    def save(snapshot: Snapshot, history: History) -> None:
        nonlocal saved
        content = checkpoint.encode(snapshot, history, table, fingerprint)
        save_checkpoint(folder, snapshot.round, content)
        saved = True

    with claimed(folder, resume):
        start = resume_point(folder, table, fingerprint, job) if resume else None
        write_atomically(folder / SCENARIO, tomli_w.dumps(table))
        try:
            result = solve(job, problem.clients, engine, start=start, watch=watch, save=save)
        except (InputError, RunError) as error:
            if not (saved or resume):  # leave nothing that would block the corrected run
                (folder / SCENARIO).unlink()
            elif isinstance(error, RunError) and (saved or start):
                error.add_note(f"The run is saved in {folder}. Continue it with --resume.")
            raise
        write_outputs(folder, problem, result)
    return dataclasses.replace(result, out=folder)
