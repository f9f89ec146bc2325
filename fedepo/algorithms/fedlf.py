"""Layer-wise fair federated learning."""

import math
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.common_descent import fairness_direction, shortest, stored, weighted_losses
from fedepo.algorithms.federation import Federation, Setting
from fedepo.arrays import Floats, Indices
from fedepo.config import Positive, Share, Size


class FedLFState(NamedTuple):
    w: Floats
    dual: Floats
    #: The round in which each client was last seen, or 0.
    seen: Indices
    #: The last g_k of recent clients, if any can be absent.
    recent: dict[int, Floats]


@dataclass(frozen=True)
class FedLF(Algorithm):
    """A direction that harms no client and evens them in every layer (Pan et al., 2024).

        d_l = minnorm of layer l's part of {g_k, recent absentees' g_k, ∇ −cos(v, 1)}
        w ← w − η ‖mean g‖ d / ‖d‖

    g_k is δ_k / η, or with one step the full gradient. A layer with d_l = 0 joins its neighbour.
    """

    name = "fedlf"
    search_space = {"step_size": (0.01, 3.0)}

    #: η.
    step_size: Positive = options.STEP_SIZE
    #: Give all the vectors of a layer one length first, as the authors' code does.
    rescale: bool = True
    _: KW_ONLY
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def init(self, w: Floats, clients: Federation) -> FedLFState:
        count = len(clients.present)
        return FedLFState(w, uniform(count), np.zeros(count, int), {})

    def step(self, state: FedLFState, clients: Federation) -> FedLFState:
        v, work = weighted_losses(state.w, clients, self.name), options.work_in(self, clients)
        if self.one_step:
            g: Floats = clients.preference[:, None] * clients.gradients()
        else:
            g = clients.train(state.w, work).updates / work.step_size
        g, seen = stored(g, clients.setting), state.seen.copy()
        seen[clients.present] = clients.round
        since = clients.round - np.count_nonzero(seen) / len(g)
        recent = {k: row for k, row in state.recent.items() if since <= seen[k] < clients.round}
        rows = np.vstack([g, *recent.values()])
        d, weights = self._direction(rows, v, clients.setting)
        if not d.any():  # where every descent widens the angle, descent goes first
            d, weights = self._direction(rows, np.ones(len(v)), clients.setting)
        if clients.setting.partial:
            recent |= {k: row.copy() for k, row in zip(clients.present.tolist(), g, strict=True)}
        length = work.step_size * float(np.linalg.norm(g.mean(0)) / (np.linalg.norm(d) or 1.0))
        return FedLFState(state.w - length * d, spread(weights[: len(g)], clients), seen, recent)

    def _direction(self, rows: Floats, v: Floats, setting: Setting) -> tuple[Floats, Floats]:
        """d, and each row's mean weight in it. The rows begin with those of the losses v."""
        ends = np.cumsum([0, *(setting.layers or rows.shape[1:])])
        layers = [rows[:, start:end] for start, end in pairwise(ends)]
        products = [(layer @ layer.T).astype(np.float64) for layer in layers]
        mixes = [self._hull(product, v) for product in products]
        grams = [mix @ product @ mix.T for mix, product in zip(mixes, products, strict=True)]
        weights: list[Floats] = []  # by layer; layers that are joined share theirs
        first = 0
        for last in range(1, len(layers) + 1):
            found = shortest(np.sum(grams[first:last], axis=0), setting)
            while found is None and last == len(layers) and first:
                first = min(k for k, each in enumerate(weights) if each is weights[first - 1])
                found = shortest(np.sum(grams[first:], axis=0), setting)
            if found is not None:
                weights[first:], first = [found] * (last - first), last
        if len(weights) < len(layers):
            return np.zeros(rows.shape[1]), np.zeros(len(rows))
        shares = np.array([each @ mix for each, mix in zip(weights, mixes, strict=True)])
        parts = zip(shares.astype(rows.dtype), layers, strict=True)
        return np.concatenate([share @ layer for share, layer in parts]), shares.mean(0)

    def _hull(self, product: Floats, v: Floats) -> Floats:
        """A layer's vectors as mixtures of its rows, whose inner products are given."""
        mixes, norms = np.eye(len(product)), np.sqrt(product.diagonal())
        length = norms[: len(v)].mean()
        if self.rescale:
            mixes *= length / np.where(norms > 0, norms, 1)
        if not (a := fairness_direction(v)).any():
            return mixes
        fair = a / (math.sqrt(len(v)) * np.linalg.norm(v)) @ mixes[: len(v)]
        if self.rescale:
            fair *= length / (math.sqrt(abs(fair @ product @ fair)) or 1.0)
        return np.vstack([mixes, fair])
