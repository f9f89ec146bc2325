"""The map from cells to objectives.

A cell is the unit whose loss a worker computes: one client's rows. An algorithm sees fixed convex
combinations of the cells' losses, and its weights go back through the same map. So a round stays
one forward and one backward pass, and what is proved about convex losses still holds.
"""

from typing import NamedTuple

import numpy as np

from fedepo.arrays import Floats, Indices


class CellMap(NamedTuple):
    """J̃_k = a_k J_k + (1 − a_k) Σ_j π_j J_j, in O(K). Arrays have one row per cell."""

    #: a.
    own: Floats
    #: π.
    shares: Floats

    @classmethod
    def shrinking(cls, sizes: Indices, rows: float) -> "CellMap":
        """Each client as if it had `rows` more, drawn from everybody. Infinity pools them."""
        return cls(sizes / (sizes + rows), sizes / sizes.sum())

    @classmethod
    def equal_weights(cls, count: int) -> "CellMap":
        """Every objective is the plain mean of the clients' losses."""
        return cls(np.zeros(count), np.full(count, 1 / count))

    def among(self, cells: Indices, pooled: Indices) -> "CellMap":
        """The map on some cells, of which those in `pooled` stand for everybody."""
        shares = self.shares[cells] * np.isin(cells, pooled)
        return CellMap(self.own[cells], shares / shares.sum())

    def objectives(self, values: Floats) -> Floats:
        """The objectives' losses from the cells' losses, or their vectors from the cells'."""
        own = self.own.reshape(-1, *[1] * (values.ndim - 1))
        with np.errstate(invalid="ignore"):  # a trial point's loss may be infinite
            return own * values + (1 - own) * (self.shares @ values)

    def cell_weights(self, weights: Floats) -> Floats:
        """The weights on the cells that give the same sum as these on the objectives."""
        return self.own * weights + (weights @ (1 - self.own)) * self.shares
