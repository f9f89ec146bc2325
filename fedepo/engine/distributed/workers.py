"""Many client actors, presented to the server as one `Worker`."""

from collections.abc import Callable, Collection, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from fedepo.arrays import Array, Floats, Indices, vector_dtype
from fedepo.engine.distributed.transport import Transport
from fedepo.errors import RunError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.client_states import StatefulTask
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.objectives.worker import Buffers, FeatureMoments, Sampler, Scores, Variant, Worker

_ONE = np.ones(1)


class ActorLostError(RunError):
    """A client actor died or hung. The round is dropped whole, never finished without it."""

    def __init__(self, actor: int, hung: bool, clients: list[int]) -> None:
        super().__init__(actor, hung, clients)
        #: `clients` are those that the actor was working on.
        self.actor, self.hung, self.clients = actor, hung, clients


class _Part(NamedTuple):
    """One actor's share of a request."""

    actor: int
    #: Its clients' positions among the request's members, and their indices within the actor.
    positions: Indices
    members: Indices


class RemoteWorkers(Worker):
    """Sends to all actors, then reads their replies in client order, so sums are repeatable.

    The clients of the `suspects` are first asked one at a time, and the replies thrown away,
    so that the next fault names the very client.
    """

    def __init__(
        self,
        transports: Sequence[Transport],
        members: Sequence[Indices],
        dtype: str,
        suspects: Collection[int] = (),
    ) -> None:
        self._transports, self._members, self._dtype, self._suspects = (
            transports,
            members,
            dtype,
            suspects,
        )
        count = sum(map(len, members))
        self._actor_of, self._index_in_actor = np.empty((2, count), dtype=np.int64)
        for actor, clients in enumerate(members):
            self._actor_of[clients], self._index_in_actor[clients] = actor, np.arange(len(clients))
        self._everyone = self._split(np.arange(count))
        self._last: list[_Part] = []
        #: The dtype in which the gradients at the last model are summed.
        self._sums: DTypeLike = np.float64

    def prepare(self, variant: Variant | None) -> None:
        self._ask(self._everyone, lambda part: ("prepare", variant))

    def losses(self, w: Floats, members: Indices, sampler: Sampler) -> Floats:
        w, self._sums, self._last = self._cast(w), vector_dtype(w), self._parts(members)
        for alone in self._singled_out(self._last):
            self._ask([alone], lambda part: ("losses", w, part.members, sampler))
            self._ask([alone], lambda part: ("weighted_gradient", _ONE))
        replies = self._ask(self._last, lambda part: ("losses", w, part.members, sampler))
        return _in_order(self._last, replies)

    def weighted_gradient(self, weights: Floats) -> Floats:
        parts = [part for part in self._last if weights[part.positions].any()] or self._last[:1]
        replies = self._ask(parts, lambda part: ("weighted_gradient", _sent(weights, part)))
        return _total(parts, replies, weights, self._sums)

    def gradients(self) -> Floats:
        return _in_order(self._last, self._ask(self._last, lambda part: ("gradients",)))

    def train(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        w, sums, parts = self._cast(w), vector_dtype(w), self._parts(members)

        def request(part: _Part) -> tuple[Any, ...]:
            sent = None if weights is None else _sent(weights, part)
            return "train", w, part.members, sampler, work, preference[part.positions], sent

        updates, squared_norms, losses = zip(*self._ask_each(parts, request), strict=True)
        return LocalResult(
            _in_order(parts, updates) if weights is None else _total(parts, updates, weights, sums),
            _in_order(parts, squared_norms),
            _in_order(parts, losses),
        )

    def measure(self, w: Floats, members: Indices) -> Floats:
        w, parts = self._cast(w), self._parts(members)
        return _in_order(parts, self._ask_each(parts, lambda part: ("measure", w, part.members)))

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        w, parts = self._cast(w), self._parts(members)
        sums: dict[str, tuple[Array, float]] = {}
        for reply in self._ask_each(parts, lambda part: ("statistics", w, part.members)):
            for name, (total, rows) in reply.items():
                earlier, earlier_rows = sums.get(name, (0.0, 0.0))
                sums[name] = (earlier + total, earlier_rows + rows)
        return sums

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Scores:
        w, parts = self._cast(w), self._parts(members)
        replies = self._ask_each(parts, lambda part: ("score", w, part.members, buffers))
        return Scores._make(_in_order(parts, each) for each in zip(*replies, strict=True))

    def tangent(self, w: Floats, members: Indices, weights: Floats) -> Floats:
        parts = self._parts(members)
        replies = self._ask(parts, lambda part: ("tangent", w, part.members, _sent(weights, part)))
        return _total(parts, replies, weights, np.float64)

    def loss_moments(
        self, models: Sequence[tuple[Floats, Buffers]], members: Indices, rows: int | str
    ) -> Floats:
        sent, parts = [(self._cast(w), buffers) for w, buffers in models], self._parts(members)
        replies = self._ask_each(parts, lambda part: ("loss_moments", sent, part.members, rows))
        return _in_order(parts, replies)

    def linear_fits(
        self, form: LinearForm, w: Floats, left_out: Indices, weights: Floats
    ) -> LinearReply:
        def request(part: _Part) -> tuple[Any, ...]:
            own = weights[part.positions]
            return "linear_fits", form, w, left_out, own if len(own) > 1 else np.ones_like(own)

        parts = self._everyone
        *by_client, hessians = zip(*self._ask(parts, request), strict=True)
        total = sum(
            each if len(part.members) > 1 else weights[part.positions[0], :, None, None] * each
            for part, each in zip(parts, hessians, strict=True)
        )
        return LinearReply._make([*(_in_order(parts, each) for each in by_client), total])

    def feature_moments(self) -> FeatureMoments:
        replies = self._ask(self._everyone, lambda part: ("feature_moments",))
        return FeatureMoments._make(reduce(add, each) for each in zip(*replies, strict=True))

    def by_group(self, request: str, members: Indices, *arguments: Any) -> Any:
        parts = self._parts(members)
        replies = self._ask_each(
            parts, lambda part: ("by_group", request, part.members, *arguments)
        )
        if isinstance(replies[0], tuple):
            return tuple(reduce(add, each) for each in zip(*replies, strict=True))
        return reduce(add, replies)

    def load_states(self, round: int, states: Sequence[Floats]) -> None:
        self._ask(
            self._everyone, lambda part: ("load_states", round, [states[k] for k in part.positions])
        )

    def for_each_client(self, task: StatefulTask) -> tuple[LocalResult, int]:
        def request(part: _Part) -> tuple[Any, ...]:
            return "for_each_client", task._replace(
                members=part.members,
                preference=task.preference[part.positions],
                sizes=task.sizes[part.positions],
                weights=_sent(task.weights, part),
            )

        parts = self._parts(task.members)
        results, steps = zip(*self._ask_each(parts, request), strict=True)
        replies, squared_norms, losses = zip(*results, strict=True)
        total = _total(parts, replies, task.weights, np.float64)
        result = LocalResult(total, _in_order(parts, squared_norms), _in_order(parts, losses))
        return result, sum(steps)

    def states(self, round: int) -> list[Floats]:
        replies = self._ask(self._everyone, lambda part: ("states", round))
        by_actor = {part.actor: reply for part, reply in zip(self._everyone, replies, strict=True)}
        places = zip(self._actor_of, self._index_in_actor, strict=True)
        return [by_actor[actor][index] for actor, index in places]

    def keep_states(self, round: int) -> None:
        self._ask(self._everyone, lambda part: ("keep_states", round))

    def measure_personal(self, round: int) -> Floats:
        parts = self._everyone
        return _in_order(parts, self._ask(parts, lambda part: ("measure_personal", round)))

    def clear_suspicion(self) -> None:
        self._suspects = ()

    def _cast(self, w: Floats) -> Floats:
        return w.astype(self._dtype, copy=False)

    def _parts(self, members: Indices) -> list[_Part]:
        return self._everyone if len(members) == len(self._actor_of) else self._split(members)

    def _split(self, members: Indices) -> list[_Part]:
        actors = self._actor_of[members]
        places = {int(actor): np.flatnonzero(actors == actor) for actor in np.unique(actors)}
        return [_Part(actor, at, self._index_in_actor[members[at]]) for actor, at in places.items()]

    def _singled_out(self, parts: list[_Part]) -> list[_Part]:
        return [
            _Part(actor, positions[at : at + 1], members[at : at + 1])
            for actor, positions, members in parts
            if actor in self._suspects and len(members) > 1
            for at in range(len(members))
        ]

    def _ask_each(self, parts: list[_Part], request: Callable[[_Part], Any]) -> list[Any]:
        for alone in self._singled_out(parts):
            self._ask([alone], request)
        return self._ask(parts, request)

    def _ask(self, parts: list[_Part], request: Callable[[_Part], Any]) -> list[Any]:
        replies = []
        try:
            for part in parts:
                self._transports[part.actor].send(request(part))
            for part in parts:
                replies.append(self._transports[part.actor].receive())
        except OSError as error:
            clients = self._members[part.actor][part.members].tolist()
            raise ActorLostError(part.actor, isinstance(error, TimeoutError), clients) from None
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return replies


def _sent(weights: Floats, part: _Part) -> Floats:
    """A lone client is never told its weight: it sends its own vector, and the server scales it."""
    return _ONE if len(part.members) == 1 else weights[part.positions]


def _total(
    parts: Sequence[_Part], vectors: Sequence[Floats], weights: Floats, dtype: DTypeLike
) -> Floats:
    total = np.zeros(vectors[0].shape, dtype)
    for part, vector in zip(parts, vectors, strict=True):
        total += weights[part.positions[0]] * vector if len(part.members) == 1 else vector
    return total


def _in_order(parts: Sequence[_Part], replies: Sequence[Floats]) -> Floats:
    rows = np.empty((sum(map(len, replies)), *replies[0].shape[1:]), replies[0].dtype)
    for part, reply in zip(parts, replies, strict=True):
        rows[part.positions] = reply
    return rows
