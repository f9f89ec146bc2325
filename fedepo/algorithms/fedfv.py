"""Federated fair averaging."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.options import (
    STEP_SIZE,
)
from fedepo.arrays import Floats, Indices
from fedepo.config import Natural, Positive, Share, Size
from fedepo.errors import InputError

#: For each recent round, oldest first: the clients not heard from since, and their updates.
Past = tuple[tuple[Indices, Floats], ...]

_ROUNDING_ERRORS = 100  # what is left of updates that cancel, in machine epsilons


class FedFVState(NamedTuple):
    w: Floats
    dual: Floats
    past: Past


@dataclass(frozen=True)
class FedFV(Algorithm):
    """Averages the updates after projecting their conflicts away (Wang et al., 2021).

    The α share of clients with the highest r_k J_k keep δ_k. Each other δ_k is projected off
    every δ_j it conflicts with, in rising order of loss. The mean is projected off conflicting
    updates of absent clients from the last τ rounds, then rescaled to ‖mean δ‖.
    """

    name = "fedfv"
    search_space = {"step_size": (0.01, 3.0), "kept_share": (0.1, 0.7)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: α, rounded up to whole clients.
    kept_share: Annotated[float, Field(ge=0, le=1)] = 0.1
    #: τ.
    memory: Natural = 1
    _: KW_ONLY
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def check(self, setting: Setting) -> None:
        if not setting.partial and self.memory > FedFV.memory:
            raise InputError(
                "algorithm.memory has no effect here: fedfv remembers absent clients, and none "
                "is ever absent. Remove it, or set clients_per_round."
            )

    def init(self, w: Floats, clients: Federation) -> FedFVState:
        return FedFVState(w, uniform(len(clients.present)), ())

    def step(self, state: FedFVState, clients: Federation) -> FedFVState:
        weighted = clients.preference * clients.losses(state.w, whole=True)
        updates, squared_norms, _ = clients.train(state.w, options.work_in(self, clients))
        weights = self._weights(updates @ updates.T, weighted)
        direction: Floats = weights @ updates
        past = _still_absent(state.past, clients.present)
        if len(past) == self.memory:
            direction = _off_absent(direction, past)
        length = np.linalg.norm(direction)
        # Rescaling would blow a rounding error up to a whole step.
        noise = _ROUNDING_ERRORS * clients.setting.precision * np.sqrt(squared_norms).mean()
        scale = np.linalg.norm(updates.mean(0)) / length if length > noise else 0.0
        if self.memory and clients.setting.partial:
            past = (*past, (clients.present, updates))[-self.memory :]
        dual = spread(weights / weights.sum(), clients)
        return FedFVState(state.w - scale * direction, dual, past)

    def _weights(self, gram: Floats, losses: Floats) -> Floats:
        """The mean of the projected updates, as weights on the δ_k: inner products suffice."""
        order = np.argsort(losses, kind="stable")
        kept = math.ceil(round(self.kept_share * len(order), 9))  # 0.07 · 100 is above 7
        projected = np.ones(len(order), dtype=bool)
        projected[order[len(order) - kept :]] = False
        mixes = np.eye(len(order))
        for j in order[gram.diagonal()[order] > 0]:
            conflicts = np.minimum(mixes @ gram[j], 0) * projected
            conflicts[j] = 0
            mixes[:, j] -= conflicts / gram[j, j]
        return mixes.mean(0)


def _still_absent(past: Past, present: Indices) -> Past:
    masks = [~np.isin(clients, present) for clients, _ in past]
    return tuple((who[mask], rows[mask]) for (who, rows), mask in zip(past, masks, strict=True))


def _off_absent(direction: Floats, past: Past) -> Floats:
    for _, updates in past:
        against = updates[updates @ direction < 0].sum(0)
        if against @ direction < 0:
            direction = direction - (against @ direction) / (against @ against) * against
    return direction
