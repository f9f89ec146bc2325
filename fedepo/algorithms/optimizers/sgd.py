"""Gradient descent, plain or with heavy-ball momentum."""

from fedepo.algorithms.optimizers.base import Moments, Optimizer, chain
from fedepo.algorithms.optimizers.schedules import Schedule, scale_by_schedule
from fedepo.arrays import Floats


def sgd(schedule: Schedule, momentum: float) -> Optimizer:
    """w ← w − γ g. `momentum` plays no part."""
    return scale_by_schedule(schedule)


def heavy_ball(schedule: Schedule, momentum: float) -> Optimizer:
    """m ← β m + g        w ← w − γ m"""

    def trace(update: Floats, moments: Moments, w: Floats, round: int) -> tuple[Floats, Moments]:
        first = momentum * moments.first + update
        return first, moments._replace(first=first)

    return chain(trace, scale_by_schedule(schedule))
