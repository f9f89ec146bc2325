"""Runs a problem into a folder: checkpoints as it goes, and the outputs at the end."""

import dataclasses
from pathlib import Path

import tomli_w

from fedepo.engine.driver import Watcher, solve
from fedepo.engine.history import History
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot
from fedepo.engine.signals import postponing_signals
from fedepo.errors import ClientError, InputError, RunError
from fedepo.runs import checkpoint
from fedepo.runs.files import write_atomically
from fedepo.runs.folder import SCENARIO, claimed, discard, save_checkpoint
from fedepo.runs.outputs import SUMMARY, write_outputs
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
    try:
        text = tomli_w.dumps(table)
    except TypeError as error:
        raise InputError(f"{folder / SCENARIO} cannot hold every setting: {error}.") from None
    with claimed(folder, resume):
        start = resume_point(folder, table, fingerprint, job) if resume else None
        saved_round = start[0].round if start else None
        if start is None:
            write_atomically(folder / SCENARIO, text)
        # A resumed folder stays as it is until there is something new to put in it.
        untouched = True

        def touch() -> None:
            nonlocal untouched
            if untouched:
                write_atomically(folder / SCENARIO, text)
                (folder / SUMMARY).unlink(missing_ok=True)
                untouched = False

        def save(snapshot: Snapshot, history: History) -> None:
            nonlocal saved_round
            content = checkpoint.encode(snapshot, history, table, fingerprint)
            save_checkpoint(folder, snapshot.round, content)
            saved_round = snapshot.round
            touch()

        try:
            result = solve(job, problem.clients, engine, start=start, watch=watch, save=save)
        except Exception as error:
            fault = isinstance(error, RunError) and not isinstance(error, ClientError)
            if start is None and not saved_round and not (fault and saved_round == 0):
                discard(folder)  # leave nothing that would block the corrected run
            elif isinstance(error, RunError):
                error.add_note(
                    f"Round {saved_round:,} is saved in {folder}. Continue with --resume."
                )
            raise
        if not (untouched and result.status == "interrupted" and (folder / SUMMARY).exists()):
            with postponing_signals():
                touch()
                write_outputs(folder, problem, result)
    return dataclasses.replace(result, out=folder)
