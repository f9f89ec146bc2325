"""The driver of a run: it starts the back end, watches, saves, and stops."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from fedepo.algorithms.base import Algorithm
from fedepo.arrays import Floats
from fedepo.engine.backend import Backend, local_backend
from fedepo.engine.history import History
from fedepo.engine.job import Engine, Job, Plan, make_job
from fedepo.engine.result import Result, conclude
from fedepo.engine.server import Snapshot, Status, initial_state
from fedepo.engine.signals import Stop, stop_on_signal
from fedepo.errors import RunError
from fedepo.objectives.clients import Clients
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Buffers

#: Called several times a second with the history so far and the round limit.
Watcher = Callable[[History, int], None]

#: How long an interrupted run waits for its clients' final scores.
_HURRIED_SECONDS = 3.0
_UNSCORED = "The clients were not scored on this model; a resumed run does that."


class Checkpoints(Protocol):
    """Where a run is kept."""

    def restore(self, job: Job) -> tuple[Snapshot, History] | None:
        """Where to go on from; None to start at round 1."""

    def save(self, snapshot: Snapshot, history: History) -> None:
        """Called on an interval, and last however the run ends."""


def solve(
    problem: Problem,
    algorithm: Algorithm,
    plan: Plan,
    engine: Engine,
    *,
    watch: Watcher | None = None,
    checkpoints: Checkpoints | None = None,
) -> Result:
    """Run to the end. A `RunError` carries the work done so far as its `result`."""
    job, clients = make_job(problem, algorithm, plan), problem.clients
    progress = _Progress(job, engine, watch, checkpoints)
    with stop_on_signal() as stop:
        try:
            with open_backend(job, clients, engine, progress.snapshot) as backend:
                try:
                    status, cause = progress.follow(backend, stop)
                finally:
                    progress.save(final=True)
                scored, notes = None, []
                if clients.has_rows or progress.snapshot.losses is None:
                    w = job.algorithm.answer(progress.snapshot.state).w
                    scored = _score(backend, w, stop, hurry=status == "interrupted")
                    if scored is None:
                        status, notes = "interrupted", [_UNSCORED]
        except RunError as error:
            error.result = conclude(
                job, clients, progress.snapshot, progress.history, "interrupted", "", None, []
            )
            raise
        if stop.signals:  # however late it came: a caller with more runs to do must hear of it
            status = "interrupted"
        notes += backend.notes
        snapshot, history = progress.snapshot, progress.history
        return conclude(job, clients, snapshot, history, status, cause, scored, notes)


def open_backend(
    job: Job, clients: Clients, engine: Engine, start: Snapshot
) -> AbstractContextManager[Backend]:
    """Start the back end that `engine` names."""
    if engine.backend == "local":
        return local_backend(job, clients, engine, start)
    from fedepo.engine.distributed.backend import ray_backend

    return ray_backend(job, clients, engine, start)


def _score(backend: Backend, w: Floats, stop: Stop, hurry: bool) -> tuple[Floats, Buffers] | None:
    try:
        with stop.deadline(_HURRIED_SECONDS) if hurry else stop.interruptible():
            return backend.score(w, hurry)
    except KeyboardInterrupt:
        return None


class _Progress:
    """The newest snapshot that has reached the driver, and the history up to it or beyond."""

    def __init__(
        self, job: Job, engine: Engine, watch: Watcher | None, checkpoints: Checkpoints | None
    ) -> None:
        start = checkpoints.restore(job) if checkpoints else None
        self.snapshot, self.history = start or (Snapshot(0, initial_state(job)), History())
        self._rounds, self._interval = job.plan.rounds, engine.checkpoint_seconds
        self._watch, self._checkpoints = watch, checkpoints
        self._saved_round = self.snapshot.round if start else None
        self._saved_at = time.monotonic()

    def follow(self, backend: Backend, stop: Stop) -> tuple[Status, str]:
        while True:
            try:
                with stop.interruptible():
                    report = backend.advance()
            except KeyboardInterrupt:
                return "interrupted", ""
            self.history.extend(report.history)
            self.snapshot = report.snapshot or self.snapshot
            if self._watch:
                self._watch(self.history, self._rounds)
            if report.error:
                raise report.error
            if report.status:
                return report.status, report.cause
            self.save(final=False)

    def save(self, final: bool) -> None:
        due = final or time.monotonic() - self._saved_at >= self._interval
        if self._checkpoints and due and self.snapshot.round != self._saved_round:
            self._checkpoints.save(self.snapshot, self.history.until(self.snapshot.round))
            self._saved_round, self._saved_at = self.snapshot.round, time.monotonic()
