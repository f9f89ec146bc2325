"""Gathers clients' local updates one by one, so that a weighted sum needs no K × d matrix."""

from collections.abc import Iterable

import numpy as np

from fedepo.arrays import Floats
from fedepo.local_work import LocalResult


def gather(
    outcomes: Iterable[tuple[int, Floats, float]],
    count: int,
    size: int | None,
    weights: Floats | None,
) -> LocalResult:
    """Combine each member's (position, update, first loss). A norm is of `size` entries."""
    squared_norms, losses = np.empty(count), np.empty(count)
    updates = None
    for position, update, loss in outcomes:
        if updates is None:
            shape = (count, len(update)) if weights is None else (len(update),)
            updates = np.zeros(shape, update.dtype)
        if weights is None:
            updates[position] = update
        else:
            updates += float(weights[position]) * update
        squared_norms[position], losses[position] = update[:size] @ update[:size], loss
    assert updates is not None
    return LocalResult(updates, squared_norms, losses)
