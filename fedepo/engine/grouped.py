"""Presents groups to the round loop as if they were the clients. Sums go up, and weights down."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.engine.federation import Channel, attendance
from fedepo.engine.job import NO_LOCAL_STEPS, Job
from fedepo.errors import InputError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.objectives.local_updates import gather
from fedepo.objectives.worker import Buffers, FeatureMoments, Sampler, Scores, Variant, Worker


class GroupChannel(Channel):
    """Clients are sampled as ever. A round's objectives are the groups that they hold."""

    worker: "GroupsAsClients"

    def __init__(self, job: Job, worker: Worker) -> None:
        super().__init__(job, GroupsAsClients(job, worker))
        self.reply_numbers = 2 * len(self.everyone)

    def attendance(self, round: int) -> tuple[Indices, Indices]:
        present = self.worker.held_by(self.worker.sampled(round))
        return present, present

    def senders(self, round: int) -> int:
        return len(self.worker.sampled(round))


class GroupsAsClients(Worker):
    """`members` are groups. J_a is the mean over group a's rows at the round's clients."""

    def __init__(self, job: Job, clients: Worker) -> None:
        assert job.group_cells is not None
        self._plan, self._cells, self._clients = job.plan, job.group_cells, clients
        self._dtype, self._linear = job.dtype, job.setting.linear
        self._everyone = np.arange(self._cells.shape[0])

    def sampled(self, round: int) -> Indices:
        return attendance(self._plan, self._everyone, round)[0] if round else self._everyone

    def held_by(self, clients: Indices) -> Indices:
        return np.unique(self._cells[clients].indices).astype(np.int64)

    def prepare(self, variant: Variant | None) -> None:
        self._clients.prepare(variant)

    def losses(self, w: Floats, members: Indices, sampler: Sampler) -> Floats:
        clients = self.sampled(sampler.round)
        if clients is not self._everyone and not np.isin(members, self.held_by(clients)).all():
            clients = self._everyone  # a rule has chosen groups that the sample lacks
        sums, mass = self._clients.by_group("losses", clients, self._cast(w), sampler)
        mass = _divisors(mass)
        self._last = clients, members, mass
        return np.asarray((sums / mass)[members])

    def weighted_gradient(self, weights: Floats) -> Floats:
        clients, members, mass = self._last
        spread = np.zeros(len(mass))
        spread[members] = weights
        return np.asarray(self._clients.by_group("gradient", clients, spread / mass))

    def gradients(self) -> Floats:
        clients, members, mass = self._last
        if self._linear:
            return np.asarray((self._clients.by_group("gradients", clients).T / mass).T[members])
        groups = np.arange(len(members))
        return np.array([self.weighted_gradient(1.0 * (groups == each)) for each in groups])

    def train(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        """One step needs only the group's gradient."""
        if work.steps > 1 or work.epochs or work.correction is not None:
            raise InputError(NO_LOCAL_STEPS)
        losses = self.losses(w, members, sampler).tolist()
        outcomes = (
            (
                at,
                np.tile(work.rate(losses[at], preference[at]) * each, 1 + bool(work.peek)),
                losses[at],
            )
            for at, each in enumerate(self.gradients())
        )
        return gather(outcomes, len(members), len(w), weights)

    def measure(self, w: Floats, members: Indices) -> Floats:
        sums, mass = self._ask("measure", self._cast(w))
        return np.asarray((sums / _divisors(mass))[members])

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        return self._clients.statistics(w, self._everyone)

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Scores:
        """The clients' own."""
        return self._clients.score(w, self._everyone, buffers)

    def tangent(self, w: Floats, members: Indices, weights: Floats) -> Floats:
        mass = self._ask("measure", self._cast(w))[1]
        return np.asarray(self._ask("tangent", w, weights / _divisors(mass)))

    def loss_moments(
        self, models: Sequence[tuple[Floats, Buffers]], members: Indices, rows: int | str
    ) -> Floats:
        moments, mass = self._ask("moments", [(self._cast(w), b) for w, b in models], rows)
        scales = np.ones((len(mass), 1, 1 + len(models)))
        scales[:, 0, 1:] = (moments[:, :, 0, 0].sum(1) / _divisors(mass))[:, None]
        return np.asarray(moments * scales[..., None] * scales[:, :, None])

    def linear_fits(
        self, form: LinearForm, w: Floats, left_out: Indices, weights: Floats
    ) -> LinearReply:
        sizes = self._ask("linear_sizes", left_out)
        return LinearReply(*self._ask("linear_fits", form, w, left_out, weights, sizes))

    def feature_moments(self) -> FeatureMoments:
        return self._clients.feature_moments()

    def _ask(self, request: str, *arguments: Any) -> Any:
        return self._clients.by_group(request, self._everyone, *arguments)

    def _cast(self, w: Floats) -> Floats:
        return w.astype(self._dtype, copy=False)


def _divisors(mass: Floats) -> Floats:
    """Rows whose labels are all ignored have no loss."""
    return np.where(mass == 0, 1, mass)


def channel_for(job: Job, worker: Worker) -> Channel:
    return (Channel if job.group_cells is None else GroupChannel)(job, worker)
