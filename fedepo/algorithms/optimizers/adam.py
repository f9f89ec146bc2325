"""Adam (Kingma and Ba, 2015)."""

import numpy as np

from fedepo.algorithms.optimizers.base import Moments, Optimizer, chain
from fedepo.algorithms.optimizers.schedules import Schedule, scale_by_schedule
from fedepo.arrays import Floats

_SQUARES_DECAY = 0.999
_FLOOR = 1e-8


def adam(schedule: Schedule, momentum: float) -> Optimizer:
    """w ← w − γ m̂ / (√v̂ + ε), with `momentum` as β₁."""

    def scale(update: Floats, moments: Moments, w: Floats, round: int) -> tuple[Floats, Moments]:
        first = momentum * moments.first + (1 - momentum) * update
        second = _SQUARES_DECAY * moments.second + (1 - _SQUARES_DECAY) * update**2
        size = np.sqrt(second / (1 - _SQUARES_DECAY**round)) + _FLOOR
        return first / (1 - momentum**round) / size, moments._replace(first=first, second=second)

    return chain(scale, scale_by_schedule(schedule))
