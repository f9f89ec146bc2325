"""Prodigy: Adam that finds its own step size (Mishchenko and Defazio, 2023)."""

import math

import numpy as np

from fedepo.algorithms.optimizers.base import Moments, Optimizer, chain
from fedepo.algorithms.optimizers.schedules import Schedule, scale_by_schedule
from fedepo.arrays import Floats

_SQUARES_DECAY = 0.99
_FLOOR = 1e-8
_CAUTION = 0.5


def prodigy(schedule: Schedule, momentum: float) -> Optimizer:
    """Adam's move times an estimate of the distance to a solution, which `schedule` multiplies.

    The estimate only grows, for as long as the gradients point away from the initial model.
    The gradient's scale cancels out.
    """

    def scale(update: Floats, moments: Moments, w: Floats, round: int) -> tuple[Floats, Moments]:
        origin = w if moments.origin is None else moments.origin
        scaled, decay = moments.distance * update, _SQUARES_DECAY
        first = momentum * moments.first + (1 - momentum) * scaled
        second = decay * moments.second + (1 - decay) * scaled**2
        weight, memory = schedule(round) * moments.distance, math.sqrt(decay)
        drift = memory * moments.drift + weight * scaled
        progress = memory * moments.progress + weight * float(scaled @ (origin - w))
        size = np.sqrt(second)
        size += _FLOOR * size.max() or 1.0
        gain = moments.distance * math.sqrt(1 - decay**round) / (1 - momentum**round)
        estimate = _CAUTION * progress / (float(np.abs(drift).sum()) or math.inf)
        distance = max(moments.distance, estimate)
        return gain * first / size, Moments(
            first, second, origin, drift, progress, distance, moments.average
        )

    return chain(scale, scale_by_schedule(schedule))
