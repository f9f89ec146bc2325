"""The driver of a run: it starts the back end, watches, saves, and stops."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from fedepo.engine.conclusion import conclude
from fedepo.engine.history import History
from fedepo.engine.job import Engine, Job
from fedepo.engine.result import Result
from fedepo.engine.server import Snapshot, Status, initial_state
from fedepo.engine.session import Session, open_session
from fedepo.engine.signals import stop_on_signal
from fedepo.errors import RunError
from fedepo.objectives.base import Clients

#: Called several times a second with the history so far and the round limit.
Watcher = Callable[[History, int], None]
Saver = Callable[[Snapshot, History], None]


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
    session: Session | None = None
    status: Status = "interrupted"
    cause, scored = "", None
    with stop_on_signal(), ExitStack() as stack:
        try:
            try:
                session = stack.enter_context(open_session(job, clients, engine, progress.snapshot))
                status, cause = progress.follow(session)
            except KeyboardInterrupt:
                pass
            finally:
                progress.save(final=True)
            if session is not None and (job.has_rows or progress.snapshot.losses is None):
                w = job.algorithm.answer(progress.snapshot.state).w
                try:
                    scored = session.score(w, hurry=status == "interrupted")
                except KeyboardInterrupt:
                    status = "interrupted"
        except RunError as error:
            error.result = conclude(
                job, clients, progress.snapshot, progress.history, "interrupted", "", None, []
            )
            raise
    notes = session.notes if session else []
    return conclude(job, clients, progress.snapshot, progress.history, status, cause, scored, notes)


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
        self._saved, self._saved_at = self.snapshot, time.monotonic()

    def follow(self, session: Session) -> tuple[Status, str]:
        while True:
            report = session.advance()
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
        if self._save and due and self.snapshot is not self._saved:
            self._save(self.snapshot, self.history.until(self.snapshot.round))
            self._saved, self._saved_at = self.snapshot, time.monotonic()
