"""The round loop. It owns the algorithm's state, in an actor or in the caller's process."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.client_states import initial_client_states
from fedepo.engine.federation import NonFiniteError, Round
from fedepo.engine.grouped import channel_for
from fedepo.engine.history import History, HistoryRecorder, next_traced
from fedepo.engine.job import Job
from fedepo.engine.mapped_federation import MappedRound
from fedepo.errors import ClientError, InputError, RunError
from fedepo.objectives.worker import Buffers, Sampler, Scores, Worker

Status = Literal["converged", "round-limit", "diverged", "interrupted"]

_NOISY_EVALUATION_INTERVAL = 20
_WHOLE = Sampler(seed=0, round=0, batch_size=None)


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
    #: Each client's, if the algorithm has any. The round loop leaves them with the clients, and
    #: fetches them for a snapshot that it reports.
    client_states: Sequence[Floats] | None = None


class Report(NamedTuple):
    """What happened in one stretch of rounds."""

    history: History
    #: Always present when the run has ended or failed, unless a lost actor had a part of it.
    snapshot: Snapshot | None
    status: Status | None = None
    #: Why the run diverged.
    cause: str = ""
    error: Exception | None = None


class Server:
    """Runs rounds in stretches, so that whoever drives it can watch, save and stop."""

    def __init__(self, job: Job, worker: Worker, start: Snapshot) -> None:
        self._job, self._worker = job, worker
        self._channel = channel_for(job, worker)
        self._now = self._verified = start
        self._channel.gradient_steps, self._channel.numbers = start.gradient_steps, start.numbers
        default = 1 if job.setting.exact else _NOISY_EVALUATION_INTERVAL
        self._interval = job.plan.evaluate_every or default
        #: Whether a round starts with the forward pass that the history needs after the last.
        self._shares_passes = (
            job.setting.exact and job.algorithm.asks_losses and not job.algorithm.personalizes
        )
        self._origin: float | None = None
        self._federation = Round if job.cells is None else MappedRound

    def advance(self, seconds: float, with_snapshot: bool = True) -> Report:
        """Run rounds for about this long, or until the run ends."""
        recorder = HistoryRecorder(self._job.setting)
        status: Status | None = None
        cause, error = "", None
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # both end as NonFiniteError
                try:
                    status = self._rounds(time.perf_counter() + seconds, recorder)
                except NonFiniteError as non_finite:
                    status = "diverged"
                    cause = f"In round {self._now.round + 1}, {non_finite}"
                    self._fall_back_to_finite()
        except KeyboardInterrupt:
            status = "interrupted"
        except (InputError, RunError) as raised:
            status, error = None, raised
        history = recorder.history(self._channel.number_bytes)
        try:
            snapshot = self._snapshot(error) if with_snapshot or status or error else None
        except RunError as raised:
            snapshot, status, error = None, None, raised
        return Report(history, snapshot, status, cause, error)

    def score(self, w: Floats) -> tuple[Scores, Buffers]:
        """`Worker.score` for a model, and the buffers that go with that model."""
        channel = self._channel
        buffers = channel.buffers(w)
        return channel.worker.score(w, channel.everyone, buffers), buffers

    def buffers(self, w: Floats) -> Buffers:
        return self._channel.buffers(w)

    def score_personal(
        self, models: Sequence[Floats], grouped: bool
    ) -> list[tuple[Scores, Buffers, Any]]:
        """For each client and its own model, what `score` and `score_groups` give."""
        scored = []
        for w, client in zip(models, self._channel.everyone[:, None], strict=True):
            buffers = self._channel.buffers(w, client)
            groups = self._worker.by_group("scores", client, w, buffers) if grouped else None
            scored.append((self._worker.score(w, client, buffers), buffers, groups))
        return scored

    def score_groups(self, clients: int, w: Floats, buffers: Buffers) -> Any:
        """See `GroupedWorker.group_scores`."""
        return self._worker.by_group("scores", np.arange(clients), w, buffers)

    def tangent(self, w: Floats, weights: Floats) -> Floats:
        """`Worker.tangent`, for weights on the objectives."""
        cells, channel = self._job.cells, self._channel
        weights = weights if cells is None else cells.cell_weights(weights)
        return channel.worker.tangent(w, channel.everyone, weights)

    def loss_moments(self, models: Sequence[Floats], rows: int | str) -> Floats:
        """See `Worker.loss_moments`."""
        return self._channel.loss_moments(models, rows)

    def _snapshot(self, error: Exception | None) -> Snapshot | None:
        now = self._now
        if now.client_states is not None or not self._channel.has_states:
            return now
        if isinstance(error, RunError) and not isinstance(error, ClientError):
            return None
        return now._replace(client_states=self._worker.states(now.round))

    def _rounds(self, deadline: float, recorder: HistoryRecorder) -> Status | None:
        channel, algorithm, setting = self._channel, self._job.algorithm, self._job.setting
        limit = self._job.rounds
        if self._origin is None:
            self._begin()
        assert self._origin is not None
        now, clients = self._now, self._federation(channel, 0)
        traced, objectives = next_traced(now.round + 1), self._job.objectives
        while not (now.converged or now.round >= limit or algorithm.exhausted(now.state)):
            number, previous = now.round + 1, now.state
            channel.seen = None
            if setting.partial:
                clients = self._federation(channel, number)
            clients.round = number
            state = algorithm.step(previous, clients)
            w, dual, losses, bound, _ = algorithm.answer(state)
            if not math.isfinite(w.dot(w)):
                raise NonFiniteError(self._blame(previous, clients))
            converged = algorithm.converged(previous, state, setting)
            if losses is None:
                last = number == limit or algorithm.exhausted(state)
                if self._shares_passes and w is getattr(state, "w", None):
                    losses = objectives(channel.forward(w, channel.everyone, _WHOLE, finite=True))
                elif converged or last or number % self._interval == 0:
                    losses = channel.measure_answer(w, number)
                    channel.require_finite(losses, channel.everyone, "loss")
            clock = time.perf_counter()
            seconds, steps, numbers = clock - self._origin, channel.gradient_steps, channel.numbers
            present = clients.senders or len(clients.present)
            recorder.entries.append(
                (number, seconds, bound, present, steps, numbers, losses, channel.seen)
            )
            if number >= traced:
                traced = next_traced(number + 1)
                recorder.duals[number] = dual
            self._now = now = Snapshot(
                number, state, losses, converged, seconds, steps, numbers, now.initial
            )
            if losses is not None:
                self._verified = now
                if channel.has_states:
                    self._worker.keep_states(number)
            if clock > deadline:
                break
        if now.converged:
            return "converged"
        return "round-limit" if now.round >= limit or algorithm.exhausted(now.state) else None

    def _begin(self) -> None:
        """Evaluate the initial model. With exact losses that is round 1's forward pass."""
        channel, state = self._channel, self._now.state
        channel.worker.prepare(self._job.variant)
        channel.load_states(self._now.round, self._now.client_states)
        self._origin = time.perf_counter() - self._now.seconds
        if self._now.round == 0:
            w = self._job.algorithm.answer(state).w
            if self._shares_passes and w is getattr(state, "w", None):
                own = channel.forward(w, channel.everyone, _WHOLE, finite=False)
            elif self._job.algorithm.personalizes:
                own = channel.measure_answer(w, 0)
            else:
                own = channel.worker.measure(w, channel.everyone)
            losses = self._job.objectives(own)
            initial = float(np.max(self._job.setting.preference * losses))
            self._now = self._verified = self._now._replace(losses=losses, initial=initial)
            channel.require_finite(own, channel.everyone, "loss")
        elif self._job.verify_start and self._now.losses is not None:
            self._verify(self._job.algorithm.answer(state).w, self._now.losses)

    def _verify(self, w: Floats, saved: Floats) -> None:
        """Under other objectives, what the state knows about the losses would be false."""
        measure = partial(self._channel.measure_answer, w, self._now.round)
        setting, losses = self._job.setting, measure()
        rounding = setting.precision**0.5 * (np.abs(saved) + np.abs(saved).mean())
        changed = np.abs(losses - saved) > rounding + setting.precision
        if changed.any() and (losses == measure()).all():  # and free of noise
            client = int(changed.argmax())
            raise InputError(
                f'cannot resume: {setting.unit} "{setting.names[client]}" had the loss '
                f"{saved[client]:.7g} "
                f"at the saved model, and now has {losses[client]:.7g}. Restore its objective, or "
                "start a new run with another out."
            )

    def _blame(self, state: Any, clients: Round) -> str:
        """Find the client whose gradient made the model non-finite, if there is one."""
        w = getattr(state, "w", self._job.algorithm.answer(state).w)
        for client in clients.present.tolist():
            alone = Round(self._channel, clients.round, np.array([client]))
            alone.losses(w)
            if not np.isfinite(alone.weighted_gradient(np.ones(1))).all():
                setting = self._job.setting
                return f'the gradient of {setting.unit} "{setting.names[client]}" is not finite'
        return "the model overflowed"

    def _fall_back_to_finite(self) -> None:
        """Between evaluations a model can turn bad unseen. Keep the last one known to be good."""
        if self._now.losses is None:
            w = self._job.algorithm.answer(self._now.state).w
            losses = self._channel.measure_answer(w, self._now.round)
            finite = np.isfinite(losses).all()
            self._now = self._now._replace(losses=losses) if finite else self._verified


def initial_snapshot(job: Job) -> Snapshot:
    states = initial_client_states(job.algorithm, job.w0, len(job.setting.names), job.dtype)
    return Snapshot(0, initial_state(job), client_states=states)


def initial_state(job: Job) -> Any:
    """The algorithm's state before round 1. `init` may not ask the clients for anything."""
    w0 = job.w0 if job.lean else job.w0.astype(np.float64, copy=False)
    return job.algorithm.init(w0, Round(channel_for(job, None), 0))  # type: ignore[arg-type]
