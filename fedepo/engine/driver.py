"""The driver of a run: it starts the back end, watches, saves, and stops."""

import time
from collections.abc import Callable

from fedepo.arrays import Floats
from fedepo.engine.conclusion import conclude
from fedepo.engine.history import History
from fedepo.engine.job import Engine, Job
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot, Status, initial_state
from fedepo.engine.session import Session, open_session
from fedepo.engine.signals import Stop, stop_on_signal
from fedepo.errors import RunError
from fedepo.objectives.base import Buffers, Clients

#: Called several times a second with the history so far and the round limit.
Watcher = Callable[[History, int], None]
Saver = Callable[[Snapshot, History], None]

#: How long an interrupted run waits for its clients' final scores.
_HURRIED_SECONDS = 3.0
_UNSCORED = "The clients were not scored on this model; a resumed run does that."


def solve(
    job: Job,
    clients: Clients,
    engine: Engine,
    *,
    start: tuple[Snapshot, History] | None = None,
    watch: Watcher | None = None,
    save: Saver | None = None,
) -> Result:
    """Run a job to its end. `save` is called on an interval, and last however the run ends.

    A `RunError` carries the work done so far as its `result`.
    """
    progress = _Progress(job, engine, start, watch, save)
    with stop_on_signal() as stop:
        try:
            with open_session(job, clients, engine, progress.snapshot) as session:
                try:
                    status, cause = progress.follow(session, stop)
                finally:
                    progress.save(final=True)
                scored, notes = None, []
                if job.has_rows or progress.snapshot.losses is None:
                    w = job.algorithm.answer(progress.snapshot.state).w
                    scored = _score(session, w, stop, hurry=status == "interrupted")
                    if scored is None:
                        status, notes = "interrupted", [_UNSCORED]
        except RunError as error:
            error.result = conclude(
                job, clients, progress.snapshot, progress.history, "interrupted", "", None, []
            )
            raise
        if stop.signals:  # however late it came: a caller with more runs to do must hear of it
            status = "interrupted"
        notes += session.notes
        snapshot, history = progress.snapshot, progress.history
        return conclude(job, clients, snapshot, history, status, cause, scored, notes)


def _score(session: Session, w: Floats, stop: Stop, hurry: bool) -> tuple[Floats, Buffers] | None:
    try:
        with stop.deadline(_HURRIED_SECONDS) if hurry else stop.interruptible():
            return session.score(w, hurry)
    except KeyboardInterrupt:
        return None


class _Progress:
    """The newest snapshot that has reached the driver, and the history up to it or beyond."""

    def __init__(
        self,
        job: Job,
        engine: Engine,
        start: tuple[Snapshot, History] | None,
        watch: Watcher | None,
        save: Saver | None,
    ) -> None:
        self.snapshot, self.history = start or (Snapshot(0, initial_state(job)), History())
        self._rounds, self._interval = job.plan.rounds, engine.checkpoint_seconds
        self._watch, self._save = watch, save
        self._saved_round = self.snapshot.round if start else None
        self._saved_at = time.monotonic()

    def follow(self, session: Session, stop: Stop) -> tuple[Status, str]:
        while True:
            try:
                with stop.interruptible():
                    report = session.advance()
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
        if self._save and due and self.snapshot.round != self._saved_round:
            self._save(self.snapshot, self.history.until(self.snapshot.round))
            self._saved_round, self._saved_at = self.snapshot.round, time.monotonic()
