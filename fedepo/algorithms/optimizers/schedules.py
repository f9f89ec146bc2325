"""Step sizes by round."""

import math
from collections.abc import Callable

from fedepo.algorithms.optimizers.base import Moments, Optimizer
from fedepo.arrays import Floats

#: The step size of a round, counted from 1.
Schedule = Callable[[int], float]

_ROUNDS_BEFORE_DECAY = 100


def constant(step_size: float, rounds: int) -> Schedule:
    return lambda round: step_size


def cosine(step_size: float, rounds: int) -> Schedule:
    """Half a cosine wave, down to zero at the round limit."""
    return lambda round: step_size * ((1 + math.cos(math.pi * (round - 1) / rounds)) / 2)


def inverse_sqrt(step_size: float, rounds: int) -> Schedule:
    return lambda round: step_size * (1 / math.sqrt(1 + (round - 1) / _ROUNDS_BEFORE_DECAY))


def scale_by_schedule(schedule: Schedule) -> Optimizer:
    def transform(
        update: Floats, moments: Moments, w: Floats, round: int
    ) -> tuple[Floats, Moments]:
        return schedule(round) * update, moments

    return transform
