"""The `Federation` of a run whose objectives are mixtures of the clients' losses."""

import numpy as np

from fedepo.arrays import Floats, Indices
from fedepo.engine.federation import Channel, Round
from fedepo.local_work import LocalResult, LocalWork


class MappedRound(Round):
    """`present` are the objectives that are asked about. The round's participants are the pool."""

    __slots__ = ("_at", "_cells", "_map", "_pool")

    def __init__(self, channel: Channel, number: int, present: Indices | None = None) -> None:
        super().__init__(channel, number, present)
        assert channel.job.cells is not None
        self._pool = Round(channel, number).present
        cells = self.present if present is None else np.union1d(present, self._pool)
        self._cells = Round(channel, number, cells)
        self._map = channel.job.cells.among(cells, self._pool)
        self._at = np.searchsorted(cells, self.present)

    def losses(self, w: Floats, *, whole: bool = False, trial: bool = False) -> Floats:
        self._cells.round = self.round
        losses = self._map.objectives(self._cells.losses(w, whole=whole, trial=trial))[self._at]
        self._channel.seen = self.present, losses
        return losses

    def weighted_gradient(self, weights: Floats) -> Floats:
        return self._cells.weighted_gradient(self._cell_weights(weights))

    def local_gradient(self, work: LocalWork, weights: Floats) -> tuple[Floats, float]:
        return self._cells.local_gradient(work, self._cell_weights(weights))

    def gradients(self) -> Floats:
        return self._map.objectives(self._cells.gradients())[self._at]

    def train(self, w: Floats, work: LocalWork, weights: Floats | None = None) -> LocalResult:
        """Each client trains on its own rows, and the updates are mixed as the losses are.

        For one step that is SGD on the objective itself.
        """
        self._cells.round = self.round
        own = self._cells.train(w, work)
        unweighted = self._map.objectives(own.updates / self._cells.preference[:, None])
        updates = self.preference[:, None] * unweighted[self._at]
        losses = self._map.objectives(own.losses)[self._at]
        self._channel.seen = self.present, losses
        squared_norms = np.square(updates[:, : len(w)]).sum(1)
        return LocalResult(updates if weights is None else weights @ updates, squared_norms, losses)

    def _cell_weights(self, weights: Floats) -> Floats:
        everyone = np.zeros(len(self._cells.present))
        everyone[self._at] = weights
        return self._map.cell_weights(everyone)
