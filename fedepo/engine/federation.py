"""The `Federation` that algorithms see: one round's participants, over any `Worker`."""

import math
from collections.abc import Sequence

import numpy as np

from fedepo.arrays import Floats, Indices, vector_dtype
from fedepo.engine.job import Job, Plan
from fedepo.errors import InputError
from fedepo.local_work import ClientUpdate, LocalResult, LocalWork
from fedepo.objectives.client_states import StatefulTask
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.objectives.worker import Buffers, Sampler, Worker
from fedepo.randomness import Purpose, stream


class NonFiniteError(Exception):
    """Something in a round is infinite or NaN. The message says what, and at which client."""


class Channel:
    """The way to the clients, with what must outlast a round: the last losses, and the costs."""

    def __init__(self, job: Job, worker: Worker) -> None:
        self.job, self.worker = job, worker
        self.everyone = np.arange(len(job.setting.names))
        self.number_bytes = job.dtype.itemsize
        #: The model and the participants whose forward pass the worker holds, and their losses.
        self.w: Floats | None = None
        #: Its content then, since an algorithm may edit a scratch array in place.
        self.content = b""
        self.lean = job.lean
        self.present: Indices = self.everyone
        self.losses: Floats = np.empty(0)
        self.finite = False
        #: The participants and losses of the latest request of any kind.
        self.seen: tuple[Indices, Floats] | None = None
        #: Client gradients computed, and numbers that would cross a real network.
        self.gradient_steps = 0
        self.numbers = 0
        #: What a client sends back with its loss.
        self.reply_numbers = 1
        #: Whether the worker has been given the clients' states.
        self.has_states = False

    def attendance(self, round: int) -> tuple[Indices, Indices]:
        """The objectives that take part in a round, and all that could be reached."""
        return attendance(self.job.plan, self.everyone, round)

    def senders(self, round: int) -> int:
        """The number of clients in a round, if they are not the objectives themselves. Else 0."""
        return 0

    def forward(self, w: Floats, present: Indices, sampler: Sampler, finite: bool) -> Floats:
        """A forward pass, which the worker keeps. With `finite`, a loss must be just that."""
        self.w = None
        self.losses = losses = self.worker.losses(w, present, sampler)
        losses.setflags(write=False)
        self.w, self.present, self.finite = w, present, finite
        self.content = b"" if self.lean else w.tobytes()
        if finite and not math.isfinite(losses.dot(losses)):
            self.require_finite(losses, present, "loss")
        return losses

    def measure(self, w: Floats) -> Floats:
        """Every objective's exact loss, for reporting."""
        self.w = None
        return self.job.objectives(self.worker.measure(w, self.everyone))

    def load_states(self, round: int, states: Sequence[Floats] | None) -> None:
        if states is not None:
            self.worker.load_states(round, states)
            self.has_states = True

    def measure_answer(self, w: Floats, round: int) -> Floats:
        """`measure` for what the clients would use after that round: `w`, or their own models."""
        if not self.job.algorithm.personalizes:
            return self.measure(w)
        self.w = None
        return self.worker.measure_personal(round)

    def buffers(self, w: Floats, members: Indices | None = None) -> Buffers:
        """Those of the model as it would be returned, such as BatchNorm's statistics."""
        self.w = None
        sums = self.worker.statistics(w, self.everyone if members is None else members)
        return {name: np.asarray(total / rows) for name, (total, rows) in sums.items()}

    def loss_moments(self, models: Sequence[Floats], rows: int | str) -> Floats:
        return self.worker.loss_moments([(w, self.buffers(w)) for w in models], self.everyone, rows)

    def require_finite(self, values: Floats, present: Indices, what: str) -> None:
        if not np.isfinite(values).all():
            position = np.flatnonzero(~np.isfinite(values))[0]
            name = self.job.setting.names[present[position]]
            raise NonFiniteError(
                f'the {what} of {self.job.setting.unit} "{name}" is {values[position]}'
            )


class Round:
    """Implements `fedepo.Federation`."""

    __slots__ = ("_channel", "preference", "present", "round", "senders", "setting", "sizes")

    def __init__(self, channel: Channel, number: int, present: Indices | None = None) -> None:
        setting = channel.job.setting
        self._channel, self.setting, self.round = channel, setting, number
        self.senders = channel.senders(number)
        if present is None:
            present = (
                channel.attendance(number)[0] if setting.partial and number else channel.everyone
            )
        if present is channel.everyone:
            self.present, self.preference, self.sizes = present, setting.preference, setting.sizes
        else:
            self.present = present
            self.preference, self.sizes = setting.preference[present], setting.sizes[present]

    def rng(self) -> np.random.Generator:
        return stream(self._channel.job.plan.seed, Purpose.SERVER, self.round)

    def among(self, clients: Indices) -> "Round":
        if not len(clients) or (np.diff(clients) <= 0).any():
            raise InputError("Federation.among needs different client indices in rising order.")
        return type(self)(self._channel, self.round, np.asarray(clients))

    def reachable(self) -> Indices:
        return self._channel.attendance(self.round)[1]

    def losses(self, w: Floats, *, whole: bool = False, trial: bool = False) -> Floats:
        channel = self._channel
        same = w is channel.w and self.present is channel.present and self.setting.exact
        if same and (channel.lean or w.tobytes() == channel.content):
            losses = channel.losses  # with exact losses, the same model again is free
            if not (trial or channel.finite):
                channel.require_finite(losses, self.present, "loss")
        else:
            losses = channel.forward(w, self.present, self._sampler(whole), finite=not trial)
        channel.numbers += (self.senders or len(losses)) * (len(w) + channel.reply_numbers)
        channel.seen = self.present, losses
        return losses

    def weighted_gradient(self, weights: Floats) -> Floats:
        w = self._charge_gradients(self.senders or len(weights.nonzero()[0]))
        return self._channel.worker.weighted_gradient(weights).astype(vector_dtype(w), copy=False)

    def local_gradient(self, work: LocalWork, weights: Floats) -> tuple[Floats, float]:
        w = self._charge_gradients(0)
        channel, used, seen = self._channel, weights != 0, self._channel.seen
        if not used.any():
            return np.zeros_like(w), 0.0
        busy, batch_size = Round(channel, self.round, self.present[used]), self.setting.batch_size
        steps = np.array([work.step_count(size, batch_size) for size in busy.sizes.tolist()])
        lengths = work.step_size * steps
        result = busy.train(w, work, weights[used] / (busy.preference * lengths))
        channel.seen = seen
        squares = np.average(result.squared_norms / lengths**2, weights=np.abs(weights[used]))
        return result.updates, math.sqrt(squares)

    def gradients(self) -> Floats:
        self._charge_gradients(len(self.present) * (self.senders or 1))
        gradients = self._channel.worker.gradients().astype(np.float64, copy=False)
        self._channel.require_finite(gradients.sum(1), self.present, "gradient")
        return gradients

    def train(self, w: Floats, work: LocalWork, weights: Floats | None = None) -> LocalResult:
        channel = self._channel
        already_sent = channel.seen is not None and channel.w is w
        channel.w = None
        result = channel.worker.train(
            w, self.present, self._sampler(), work, self.preference, weights
        )
        batch_size = self.setting.batch_size
        senders, count = self.senders, len(self.present)
        steps = sum(work.step_count(n, batch_size) for n in self.sizes.tolist())
        channel.gradient_steps += (senders or 1) * steps
        channel.numbers += (senders or 1) * count * result.updates.shape[-1]
        vectors = (not already_sent) + (work.correction is not None)
        channel.numbers += (senders or count) * len(w) * vectors
        self._receive(result)
        return result._replace(updates=result.updates.astype(vector_dtype(w), copy=False))

    def for_each_client(
        self, update: ClientUpdate, sent: Sequence[Floats], weights: Floats
    ) -> Floats:
        channel = self._channel
        if not channel.has_states:
            raise InputError("an algorithm that calls for_each_client needs init_client_state.")
        channel.w, sent = None, [each.astype(channel.job.dtype) for each in sent]
        task = StatefulTask(
            update, sent, self._sampler(), self.present, self.preference, self.sizes, weights
        )
        result, steps = channel.worker.for_each_client(task)
        channel.gradient_steps += steps
        channel.numbers += len(self.present) * sum(each.size for each in (*sent, result.updates))
        self._receive(result)
        return result.updates.astype(np.float64, copy=False)

    def feature_moments(self) -> tuple[Floats, Floats]:
        """For a linear model: the means of `FeatureMoments` over all clients' rows."""
        rows, sums, products = self._channel.worker.feature_moments()
        distinct = (products.size + len(sums)) // 2  # a symmetric matrix, or its diagonal
        senders = self._channel.senders(0) or len(self._channel.everyone)
        self._channel.numbers += senders * (1 + len(sums) + distinct)
        return sums / rows, products / rows

    def held_out_moments(self, w: Floats) -> Floats:
        """For `generalize`: every client's `Worker.loss_moments` on its first fold."""
        senders, count = self._channel.senders(0), len(self._channel.everyone)
        self._channel.numbers += (senders or count) * len(w) + (senders or 1) * count * 6
        return self._channel.loss_moments([w], 0)

    def linear_fits(
        self, form: LinearForm, w: Floats, left_out: Indices, weights: Floats
    ) -> LinearReply:
        """For `generalize`: see `Worker.linear_fits`."""
        fits = weights.size * (self.senders or 1)
        self._channel.gradient_steps += fits
        self._channel.numbers += fits * (2 * form.size + form.size * (form.size + 1) // 2 + 3)
        return self._channel.worker.linear_fits(form, w, left_out, weights)

    def _receive(self, result: LocalResult) -> None:
        self._channel.seen = self.present, result.losses
        self._channel.require_finite(result.losses, self.present, "loss")
        self._channel.require_finite(result.squared_norms, self.present, "size of the local update")

    def _sampler(self, whole: bool = False) -> Sampler:
        plan = self._channel.job.plan
        return Sampler(plan.seed, self.round, None if whole else plan.batch_size)

    def _charge_gradients(self, clients: int) -> Floats:
        """Returns the model at which they are taken."""
        channel = self._channel
        if channel.w is None or channel.present is not self.present:
            raise InputError("an algorithm must call losses(w) before it asks for gradients at w.")
        channel.gradient_steps += clients
        channel.numbers += clients * len(channel.w)
        return channel.w


def attendance(plan: Plan, everyone: Indices, round: int) -> tuple[Indices, Indices]:
    """The participants, and all who could be reached. A round is never left empty."""
    if plan.clients_per_round is None and not plan.client_dropout:
        return everyone, everyone
    rng = stream(plan.seed, Purpose.PARTICIPATION, round)
    sampled = rng.permutation(everyone)[: plan.clients_per_round]
    up = rng.random(len(everyone)) >= plan.client_dropout
    if not up[sampled].any():
        up[sampled[0]] = True
    return np.sort(sampled[up[sampled]]), everyone[up]
