"""The driver of a run: it starts the back end, watches, saves, and stops."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Protocol

from fedepo.engine.backend import Backend, local_backend
from fedepo.engine.history import History
from fedepo.engine.job import Engine, Job
from fedepo.engine.server import Snapshot, Status, initial_snapshot
from fedepo.engine.signals import Stop
from fedepo.objectives.clients import Clients

#: Called several times a second with the history so far and the round limit.
Watcher = Callable[[History, int], None]

#: How long an interrupted run waits for its clients' final scores.
_HURRIED_SECONDS = 3.0


class Checkpoints(Protocol):
    """Where a run is kept."""

    def restore(self, initial_state: Any) -> tuple[Snapshot, History] | None:
        """Where to go on from; None to start at round 1."""

    def save(self, snapshot: Snapshot, history: History) -> None:
        """Called on an interval, and last however the run ends."""

    def stage(self, name: str) -> "Checkpoints":
        """The place for a run that comes before this one."""

    def clear_stages(self, keep: str) -> None:
        """Delete all but one."""


class Run:
    """A job, its newest snapshot that reached the driver, and the history up to it or beyond."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.snapshot, self.history = initial_snapshot(job), History()
        self.status: Status = "interrupted"
        #: Why it diverged.
        self.cause = ""


class Driver(ExitStack):
    """Runs jobs one after another on one back end, which starts with the first."""

    def __init__(
        self,
        clients: Clients,
        engine: Engine,
        stop: Stop,
        watch: Watcher | None,
        checkpoints: Checkpoints | None,
    ) -> None:
        super().__init__()
        self._clients, self._engine, self._stop, self._watch = clients, engine, stop, watch
        self._backend: Backend | None = None
        self.checkpoints = checkpoints
        #: The history of each `stage`.
        self.stages: list[History] = []

    @property
    def notes(self) -> list[str]:
        return self._backend.notes if self._backend else []

    def follow(self, run: Run, checkpoints: Checkpoints | None) -> None:
        """Take a run to its end, or to a signal. However it ends, it is saved."""
        saved_round, saved_at = None, time.monotonic()
        if start := checkpoints and checkpoints.restore(run.snapshot.state):
            run.snapshot, run.history = start
            saved_round = run.snapshot.round
        del start  # or the restored state would stay in memory to the end

        def save() -> None:
            nonlocal saved_round, saved_at
            if checkpoints and run.snapshot.round != saved_round:
                checkpoints.save(run.snapshot, run.history.until(run.snapshot.round))
                saved_round, saved_at = run.snapshot.round, time.monotonic()

        if self._backend is None:
            self._backend = self.enter_context(open_backend(run.job, self._clients, self._engine))
        self._backend.begin(run.job, run.snapshot)
        try:
            while self._advance(run, self._backend):
                if time.monotonic() - saved_at >= self._engine.checkpoint_seconds:
                    save()
        finally:
            save()

    def stage(self, name: str, job: Job) -> Run:
        """A run on the way to the one that counts. A signal raises KeyboardInterrupt."""
        self.follow(run := Run(job), self.checkpoints and self.checkpoints.stage(name))
        if run.status == "interrupted":
            raise KeyboardInterrupt
        self.stages.append(run.history.until(run.snapshot.round))
        return run

    def ask(self, method: str, *arguments: Any, hurry: bool = False) -> Any:
        """Call the server. A signal, or no prompt answer in a `hurry`, raises KeyboardInterrupt."""
        assert self._backend is not None
        with self._stop.deadline(_HURRIED_SECONDS) if hurry else self._stop.interruptible():
            answer = self._backend.ask(method, arguments, hurry)
        if answer is None:
            raise KeyboardInterrupt
        return answer

    def _advance(self, run: Run, backend: Backend) -> bool:
        """One stretch of rounds. Returns whether there is more to do."""
        try:
            with self._stop.interruptible():
                report = backend.advance()
        except KeyboardInterrupt:
            return False
        run.history.extend(report.history)
        run.snapshot = report.snapshot or run.snapshot
        if self._watch:
            self._watch(run.history, run.job.rounds)
        if report.error:
            raise report.error
        if report.status:
            run.status, run.cause = report.status, report.cause
        return not report.status


def open_backend(job: Job, clients: Clients, engine: Engine) -> AbstractContextManager[Backend]:
    """Start the back end that `engine` names."""
    if engine.backend == "local":
        return local_backend(clients, engine)
    from fedepo.engine.distributed.backend import ray_backend

    return ray_backend(job, clients, engine)
