"""Stochastic controlled averaging."""

import sys
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, unbiasing, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.options import STEP_SIZE
from fedepo.arrays import Floats
from fedepo.config import Positive, Share, Size
from fedepo.local_work import Client, LocalWork


class ScaffoldState(NamedTuple):
    w: Floats
    dual: Floats
    #: c, the mean of all the clients' control variates.
    control: Floats


@dataclass(frozen=True)
class Scaffold(Algorithm):
    """Local steps whose drift is corrected by control variates (Karimireddy et al., 2020).

        client:  τ steps on g_k + c − c_k      Δ_k = δ_k / (τη) − c      c_k ← c_k + Δ_k
        server:  w ← w − η_g mean δ            c ← c + Σ Δ_k / K

    Each client keeps its c_k. All count the same, and η_g is `server_step_size` / `step_size`.
    """

    name = "scaffold"
    search_space = {"step_size": (0.01, 3.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    _: KW_ONLY
    local_steps: Size = 5
    local_epochs: Size | None = None
    step_decay: Share = 1.0
    server_step_size: Positive | None = None

    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    @property
    def asks_losses(self) -> bool:
        return False

    def init(self, w: Floats, clients: Federation) -> ScaffoldState:
        return ScaffoldState(w, uniform(len(clients.present)), np.zeros_like(w))

    def init_client_state(self, w: Floats) -> Floats:
        return np.zeros_like(w)

    def step(self, state: ScaffoldState, clients: Federation) -> ScaffoldState:
        shares = uniform(len(clients.present))
        update = partial(_client_update, options.work_in(self, clients))
        means = clients.for_each_client(update, (state.w, state.control), shares)
        delta, change = np.split(means, 2)
        return ScaffoldState(
            w=state.w - (self.server_step_size or self.step_size) / self.step_size * delta,
            dual=spread(shares, clients),
            control=state.control + change / unbiasing(clients),
        )


def _client_update(
    work: LocalWork, client: Client, w: Floats, control: Floats
) -> tuple[Floats, Floats]:
    delta = client.train(w, replace(work, correction=control - client.state))
    length = max(client.step_count(work) * work.step_size, sys.float_info.min)  # η may decay to 0
    change = delta.astype(np.float64) / length - control
    return np.concatenate([delta, change]), client.state + change
