"""The round loop. It owns the algorithm's state, in an actor or in the caller's process."""

import math
import time
from typing import Any, Literal, NamedTuple

import numpy as np

from fedepo.algorithms.base import Answer
from fedepo.arrays import Floats
from fedepo.engine.history import COLUMNS, History, is_traced
from fedepo.engine.job import Job
from fedepo.engine.rounds import Channel, NonFiniteError, Round
from fedepo.errors import InputError, RunError
from fedepo.objectives.base import SCORES, Buffers, Draw, Group

Status = Literal["converged", "round-limit", "diverged", "interrupted"]

_NOISY_EVALUATION_INTERVAL = 20
_WHOLE = Draw(seed=0, round=0, batch_size=None)


class Snapshot(NamedTuple):
    """A run after some round: all that is needed to go on from there."""

    round: int
    state: Any
    #: The exact losses of the algorithm's answer, if they were evaluated.
    losses: Floats | None = None
    converged: bool = False
    seconds: float = 0.0
    gradient_steps: int = 0
    numbers: int = 0
    #: The worst weighted loss of the initial model.
    initial: float = math.nan


class Report(NamedTuple):
    """What happened in one stretch of rounds."""

    history: History
    #: Always present when the run has ended or failed.
    snapshot: Snapshot | None
    status: Status | None = None
    #: Why the run diverged.
    cause: str = ""
    error: Exception | None = None


class Server:
    """Runs rounds in stretches, so that whoever drives it can watch, save and stop."""

    def __init__(self, job: Job, group: Group, start: Snapshot) -> None:
        self._job = job
        self._channel = Channel(job, group)
        self._now = self._verified = start
        self._channel.gradient_steps, self._channel.numbers = start.gradient_steps, start.numbers
        default = 1 if job.setting.exact else _NOISY_EVALUATION_INTERVAL
        self._interval = job.plan.evaluate_every or default
        self._shares = job.setting.sizes / job.setting.sizes.sum()
        self._origin: float | None = None

    def advance(self, seconds: float, with_snapshot: bool = True) -> Report:
        """Run rounds for about this long, or until the run ends."""
        rows: list[tuple[float, ...]] = []
        duals: dict[int, Floats] = {}
        status: Status | None = None
        cause, error = "", None
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # both end as NonFiniteError
                try:
                    status = self._rounds(time.perf_counter() + seconds, rows, duals)
                except NonFiniteError as non_finite:
                    status = "diverged"
                    cause = f"In round {self._now.round + 1}, {non_finite}"
                    self._fall_back_to_finite()
        except KeyboardInterrupt:
            status = "interrupted"
        except (InputError, RunError) as raised:
            status, error = None, raised
        history = History(np.array(rows, dtype=np.float64).reshape(-1, len(COLUMNS)), duals)
        snapshot = self._now if with_snapshot or status or error else None
        return Report(history, snapshot, status, cause, error)

    def score(self, w: Floats) -> tuple[Floats, Buffers]:
        """Each client's `SCORES` for a model, and the buffers that go with that model."""
        group, everyone = self._channel.group, self._channel.everyone
        self._channel.w = None
        sums = group.statistics(w, everyone)
        buffers = {name: np.asarray(total / rows) for name, (total, rows) in sums.items()}
        return group.score(w, everyone, buffers).reshape(-1, len(SCORES)), buffers

    def _rounds(
        self, deadline: float, rows: list[tuple[float, ...]], duals: dict[int, Floats]
    ) -> Status | None:
        job, channel = self._job, self._channel
        algorithm, setting = job.algorithm, job.setting
        if self._origin is None:
            self._begin()
        assert self._origin is not None
        while not self._now.converged and self._now.round < setting.rounds:
            before = self._now
            number = before.round + 1
            channel.seen = None
            clients = Round(channel, number)
            state = algorithm.step(before.state, clients)
            answer = algorithm.answer(state)
            if not math.isfinite(answer.w.dot(answer.w)):
                raise NonFiniteError(self._blame(before.state, clients))
            converged = algorithm.converged(before.state, state, setting)
            due = converged or number == setting.rounds or number % self._interval == 0
            losses = self._exact_losses(state, answer, due)
            if losses is not None:
                worst, mean = _largest(setting.preference * losses), self._shares.dot(losses)
            elif channel.seen is not None:
                present, seen = channel.seen
                worst = _largest(setting.preference[present] * seen)
                mean = np.average(seen, weights=setting.sizes[present])
            else:
                worst = mean = math.nan
            now = time.perf_counter()
            seconds, steps, numbers = now - self._origin, channel.gradient_steps, channel.numbers
            bound = math.nan if answer.lower_bound is None else answer.lower_bound
            exact, sent = losses is not None, numbers * channel.number_bytes
            rows.append(
                (number, seconds, worst, mean, bound, exact, len(clients.present), steps, sent)
            )
            if is_traced(number):
                duals[number] = answer.dual
            self._now = Snapshot(
                number, state, losses, converged, seconds, steps, numbers, before.initial
            )
            if exact:
                self._verified = self._now
            if now > deadline:
                break
        if self._now.converged:
            return "converged"
        return "round-limit" if self._now.round >= setting.rounds else None

    def _begin(self) -> None:
        """Evaluate the initial model. With exact losses that is round 1's forward pass."""
        self._channel.group.wait_until_ready()
        self._origin = time.perf_counter() - self._now.seconds
        if self._now.round == 0:
            state = self._now.state
            answer = self._job.algorithm.answer(state)._replace(losses=None)
            losses = self._evaluate(state, answer)
            initial = float(np.max(self._job.setting.preference * losses))
            self._now = self._verified = self._now._replace(losses=losses, initial=initial)
            self._channel.require_finite(losses, self._channel.everyone, "loss")

    def _exact_losses(self, state: Any, answer: Answer, due: bool) -> Floats | None:
        if answer.losses is not None:
            return answer.losses
        if not (due or self._comes_free(state, answer)):
            return None
        losses = self._evaluate(state, answer)
        self._channel.require_finite(losses, self._channel.everyone, "loss")
        return losses

    def _comes_free(self, state: Any, answer: Answer) -> bool:
        """Whether the next round starts with this very forward pass, which is then kept."""
        job = self._job
        return (
            job.setting.exact
            and answer.w is getattr(state, "w", None)
            and job.algorithm.asks_losses
        )

    def _evaluate(self, state: Any, answer: Answer) -> Floats:
        if self._comes_free(state, answer):
            return self._channel.forward(answer.w, self._channel.everyone, _WHOLE)
        return self._channel.measure(answer.w)

    def _blame(self, state: Any, clients: Round) -> str:
        """Find the client whose gradient made the model non-finite, if there is one."""
        w = getattr(state, "w", self._job.algorithm.answer(state).w)
        for client in clients.present.tolist():
            alone = clients.among(np.array([client]))
            alone.losses(w)
            if not np.isfinite(alone.weighted_gradient(np.ones(1))).all():
                return f'the gradient of client "{self._job.setting.names[client]}" is not finite'
        return "the model overflowed"

    def _fall_back_to_finite(self) -> None:
        """Between evaluations a model can turn bad unseen. Keep the last one known to be good."""
        if self._now.losses is None:
            losses = self._channel.measure(self._job.algorithm.answer(self._now.state).w)
            finite = np.isfinite(losses).all()
            self._now = self._now._replace(losses=losses) if finite else self._verified


def initial_state(job: Job) -> Any:
    """The algorithm's state before round 1. `init` may not ask the clients for anything."""
    return job.algorithm.init(job.w0, Round(Channel(job, None), 0))  # type: ignore[arg-type]


def _largest(values: Floats) -> float:
    return values[values.argmax()]  # a third of the time of `max` on a short array
