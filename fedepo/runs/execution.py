"""Runs any problem into a folder: checkpoints as it goes, and the outputs at the end."""

import dataclasses
from pathlib import Path

import tomli_w

from fedepo.engine.driver import Watcher, solve
from fedepo.engine.history import History
from fedepo.engine.job import Job, make_job
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot
from fedepo.engine.signals import postponing_signals
from fedepo.errors import ClientError, InputError, RunError
from fedepo.objectives.problem import Problem
from fedepo.runs import checkpoint
from fedepo.runs.files import write_atomically
from fedepo.runs.folder import claimed, discard, save_checkpoint
from fedepo.runs.formats import SCENARIO, SUMMARY
from fedepo.runs.outputs import write_outputs
from fedepo.runs.resuming import resume_point
from fedepo.runs.scenario import RunConfig


def execute(
    problem: Problem,
    config: RunConfig,
    folder: Path | None = None,
    resume: bool = False,
    watch: Watcher | None = None,
) -> Result:
    """With no folder, nothing is written."""
    run = problem, config.algorithm, config.plan, config.engine
    if folder is None:
        return solve(*run, watch=watch)
    make_job(problem, config.algorithm, config.plan)  # bad input leaves no folder
    store = _RunFolder(folder, problem, config, resume)
    with claimed(folder, resume):
        try:
            result = solve(*run, watch=watch, checkpoints=store)
        except Exception as error:
            store.after(error)
            raise
        if store.touched or result.status != "interrupted" or not (folder / SUMMARY).exists():
            with postponing_signals():
                store.touch()
                write_outputs(folder, problem, config, result)
    return dataclasses.replace(result, out=folder)


class _RunFolder:
    """Implements `Checkpoints`. A resumed folder stays as it is until there is something new."""

    def __init__(self, folder: Path, problem: Problem, config: RunConfig, resume: bool) -> None:
        self._folder, self._resume, self._defaults = folder, resume, config.defaults()
        self._table, self._fingerprint = config.to_table(problem), problem.fingerprint()
        try:
            self._text = tomli_w.dumps(self._table)
        except TypeError as error:
            raise InputError(f"{folder / SCENARIO} cannot hold every setting: {error}.") from None
        self.touched = False
        #: Whether this process began the run, and the round of the newest checkpoint.
        self._new = False
        self._saved_round: int | None = None

    def restore(self, job: Job) -> tuple[Snapshot, History] | None:
        start = None
        if self._resume:
            start = resume_point(self._folder, self._table, self._defaults, self._fingerprint, job)
        if start is None:
            self._new = True
            write_atomically(self._folder / SCENARIO, self._text)
        else:
            self._saved_round = start[0].round
        return start

    def save(self, snapshot: Snapshot, history: History) -> None:
        content = checkpoint.encode(snapshot, history, self._table, self._fingerprint)
        save_checkpoint(self._folder, snapshot.round, content)
        self._saved_round = snapshot.round
        self.touch()

    def touch(self) -> None:
        if not self.touched:
            write_atomically(self._folder / SCENARIO, self._text)
            (self._folder / SUMMARY).unlink(missing_ok=True)
            self.touched = True

    def after(self, error: Exception) -> None:
        """Say how to go on; or, if no round is done, leave nothing to block the corrected run."""
        fault = isinstance(error, RunError) and not isinstance(error, ClientError)
        if self._new and not self._saved_round and not (fault and self._saved_round == 0):
            discard(self._folder)
        elif isinstance(error, RunError) and self._saved_round is not None:
            error.add_note(
                f"Round {self._saved_round:,} is saved in {self._folder}. Continue with --resume."
            )
