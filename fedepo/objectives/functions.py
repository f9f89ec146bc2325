"""Clients whose objective is a plain function: w → (loss, gradient)."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fedepo.arrays import Floats, Indices
from fedepo.errors import InputError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.clients import Clients
from fedepo.objectives.local_updates import gather
from fedepo.objectives.worker import Sampler, Worker, client_error

Objective = Callable[[Floats], tuple[float, Floats]]


@dataclass
class FunctionClients(Clients):
    """One callable per client."""

    objectives: Sequence[Objective]
    names: Sequence[str]
    convexity: float = 0.0
    dtype: str = "float64"

    def __post_init__(self) -> None:
        self.sizes = np.ones(len(self.objectives), dtype=np.int64)

    def subset(self, members: Indices) -> Self:
        return replace(
            self,
            objectives=[self.objectives[member] for member in members],
            names=[self.names[member] for member in members],
        )

    def open(self, threads: int | None, device: str) -> AbstractContextManager[Worker]:
        return nullcontext(FunctionWorker(self))


class FunctionWorker(Worker):
    """Calls each objective once per model, and keeps the gradients until the next."""

    def __init__(self, clients: FunctionClients) -> None:
        self._objectives = clients.objectives
        self._names = clients.names
        self._dtype = np.dtype(clients.dtype)
        self._gradients = np.empty((0, 0))

    def losses(self, w: Floats, members: Indices, sampler: Sampler | None = None) -> Floats:
        losses = np.empty(len(members))
        if self._gradients.shape != (len(members), len(w)):
            self._gradients = np.empty((len(members), len(w)))
        gradients = self._gradients
        w, call = w.astype(self._dtype, copy=False), self._call
        for position, member in enumerate(members.tolist()):
            losses[position], gradients[position] = call(member, w)
        return losses

    def weighted_gradient(self, weights: Floats) -> Floats:
        total = weights.dot(self._gradients)
        if math.isnan(total.dot(total)):
            used = weights != 0  # 0 · NaN is NaN, but a client with no weight has no say
            return weights[used].dot(self._gradients[used])
        return total

    def gradients(self) -> Floats:
        return self._gradients.copy()

    def measure(self, w: Floats, members: Indices) -> Floats:
        return self.losses(w, members)

    def train(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        outcomes = (
            (position, *self._descend(member, w, work, preference[position]))
            for position, member in enumerate(members)
        )
        return gather(outcomes, len(members), len(w), weights)

    def _descend(
        self, member: int, w: Floats, work: LocalWork, preference: float
    ) -> tuple[Floats, float]:
        local, peeked, losses = w, [], []
        for step in range(1, work.step_count(1, None) + 1):
            loss, gradient = self._call(member, local.astype(self._dtype, copy=False))
            move = work.rate(loss, preference) * gradient
            if not work.is_plain:
                move = move + work.step_size * work.added_gradient(w - local, work.correction)
            local = local - move
            losses.append(loss)
            if step == work.peek:
                peeked.append(w - local)
        return np.concatenate([w - local, *peeked]), losses[0]

    def _call(self, member: int, w: Floats) -> tuple[float, Floats]:
        try:
            returned = self._objectives[member](w.copy())  # its own copy of w
        except Exception as error:
            raise client_error(self._names[member], error) from None
        match returned:  # the usual case, checked cheaply
            case (loss, gradient) if isinstance(loss, float) and type(gradient) is np.ndarray:
                if gradient.dtype is w.dtype and gradient.shape == w.shape:
                    return returned
        return _converted(returned, w.shape, self._names[member])


def _converted(returned: Any, shape: tuple[int, ...], name: str) -> tuple[float, Floats]:
    try:
        loss, gradient = (
            np.asarray(part.detach().cpu() if hasattr(part, "detach") else part)
            for part in returned
        )
    except (TypeError, ValueError):
        raise InputError(
            f'client "{name}" returned {type(returned).__name__}, not a pair (loss, gradient).'
        ) from None
    if loss.size != 1 or loss.dtype.kind not in "fiu":
        raise InputError(f'client "{name}" returned the loss {loss!r}, not one real number.')
    if gradient.dtype.kind not in "fiu":
        raise InputError(f'client "{name}" returned a gradient that is not made of real numbers.')
    if gradient.shape != shape:
        raise InputError(
            f'client "{name}" returned a gradient of shape {gradient.shape}, '
            f"but w has shape {shape}."
        )
    return float(loss.item()), gradient.astype(np.float64)
