"""Runs any problem into a folder: checkpoints as it goes, and the outputs at the end."""

import dataclasses
import re
import shutil
from pathlib import Path
from typing import Any

import tomli_w

from fedepo.engine.driver import Checkpoints, Watcher
from fedepo.engine.history import History
from fedepo.engine.job import make_job
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot
from fedepo.engine.signals import postponing_signals
from fedepo.engine.solve import solve
from fedepo.errors import ClientError, InputError, MismatchError, RunError
from fedepo.objectives.problem import Problem
from fedepo.runs import checkpoint
from fedepo.runs.files import write_atomically
from fedepo.runs.folder import claimed, discard, has_checkpoints, save_checkpoint
from fedepo.runs.formats import SCENARIO, SELECTION, SUMMARY
from fedepo.runs.inherited import algorithm_as_begun
from fedepo.runs.outputs import write_outputs
from fedepo.runs.resuming import Identity, require_same, resume_point
from fedepo.runs.scenario import RunConfig
from fedepo.runs.toml import read_toml


def execute(
    problem: Problem,
    config: RunConfig,
    folder: Path | None = None,
    resume: bool = False,
    watch: Watcher | None = None,
) -> Result:
    """With no folder, nothing is written."""
    if resume and folder and (folder / SCENARIO).is_file():
        stored = read_toml(folder / SCENARIO).get("algorithm", {})
        config = config.using(algorithm_as_begun(config.algorithm, stored))
    run = problem, config.algorithm, config.plan, config.engine
    if folder is None:
        return solve(*run, watch=watch)
    make_job(problem, config.algorithm, config.plan)  # bad input leaves no folder
    store = _RunFolder(folder, problem, config)
    with claimed(folder, resume):
        store.open()
        try:
            result = solve(*run, watch=watch, checkpoints=_Stage(store, folder))
        except Exception as error:
            store.after(error)
            raise
        if store.touched or result.status != "interrupted" or not (folder / SUMMARY).exists():
            with postponing_signals():
                store.touch()
                write_outputs(folder, problem, config, result)
    return dataclasses.replace(result, out=folder)


class _RunFolder:
    """A resumed folder stays as it is until there is something new to put in it."""

    def __init__(self, path: Path, problem: Problem, config: RunConfig) -> None:
        self.path = path
        self.identity = Identity(config.to_table(problem), config.defaults(), problem.fingerprint())
        try:
            self._text = tomli_w.dumps(self.identity.table)
        except TypeError as error:
            raise InputError(f"{path / SCENARIO} cannot hold every setting: {error}.") from None
        self.touched = False
        #: Whether this process began the run, and the round of each folder's newest checkpoint.
        self._new = False
        self.saved: dict[Path, int] = {}

    def open(self) -> None:
        table, defaults, _ = self.identity
        self._new = not has_checkpoints(self.path)
        if self._new:
            if (self.path / SCENARIO).is_file():
                require_same(read_toml(self.path / SCENARIO), table, defaults, self.path)
            write_atomically(self.path / SCENARIO, self._text)

    def touch(self) -> None:
        if not self.touched:
            write_atomically(self.path / SCENARIO, self._text)
            (self.path / SUMMARY).unlink(missing_ok=True)
            self.touched = True

    def after(self, error: Exception) -> None:
        """Say how to go on; or, if no round is done, leave nothing to block the corrected run."""
        fault = isinstance(error, RunError) and not isinstance(error, ClientError)
        if self._new and not any(self.saved.values()) and not (fault and self.saved):
            discard(self.path)
        elif isinstance(error, RunError) and not isinstance(error, MismatchError) and self.saved:
            done = self.saved.get(self.path)
            what = "The search so far" if done is None else f"Round {done:,}"
            error.add_note(f"{what} is saved in {self.path}. Continue with --resume.")


@dataclasses.dataclass(frozen=True)
class _Stage:
    """The checkpoints of the run itself, or of one of the runs by which `generalize` chooses."""

    run: _RunFolder
    path: Path

    def restore(self, initial_state: Any) -> tuple[Snapshot, History] | None:
        if start := resume_point(self.path, self.run.identity, initial_state, self.run.path):
            self.run.saved[self.path] = start[0].round
        return start

    def save(self, snapshot: Snapshot, history: History) -> None:
        table, _, fingerprint = self.run.identity
        save_checkpoint(
            self.path, snapshot.round, checkpoint.encode(snapshot, history, table, fingerprint)
        )
        self.run.saved[self.path] = snapshot.round
        self.run.touch()

    def stage(self, name: str) -> Checkpoints:
        return _Stage(self.run, self.path / SELECTION / re.sub(r"[^\w.+]+", "-", name))

    def clear_stages(self, keep: str) -> None:
        for folder in (self.path / SELECTION).iterdir():
            if folder.name != keep:
                shutil.rmtree(folder, ignore_errors=True)
