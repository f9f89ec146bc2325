"""The adaptive updates behind the server optimisers: Adam, and Adam that finds its own step."""

import math
from typing import NamedTuple

import numpy as np

from fedepo.arrays import Floats

_ADAM_SQUARES_DECAY = 0.999
_FLOOR = 1e-8
_PRODIGY_SQUARES_DECAY = 0.99
_PRODIGY_FIRST_STEP = 1e-5
_PRODIGY_CAUTION = 0.5


class Moments(NamedTuple):
    """An optimiser's memory. What it does not use keeps its default."""

    first: Floats | float = 0.0
    second: Floats | float = 0.0
    #: Prodigy's initial model, its two running sums, and the step size that they give.
    origin: Floats | None = None
    drift: Floats | float = 0.0
    progress: float = 0.0
    distance: float = _PRODIGY_FIRST_STEP
    #: The average of the recent models, if that is what the run returns.
    average: Floats | None = None


def adam(gradient: Floats, moments: Moments, momentum: float, round: int) -> tuple[Floats, Moments]:
    """Adam's move for a step size of 1 (Kingma and Ba, 2015)."""
    first = momentum * moments.first + (1 - momentum) * gradient
    second = _ADAM_SQUARES_DECAY * moments.second + (1 - _ADAM_SQUARES_DECAY) * gradient**2
    size = np.sqrt(second / (1 - _ADAM_SQUARES_DECAY**round)) + _FLOOR
    return first / (1 - momentum**round) / size, moments._replace(first=first, second=second)


def prodigy(
    w: Floats, gradient: Floats, moments: Moments, momentum: float, round: int, rate: float
) -> tuple[Floats, Moments]:
    """Adam's move times an estimate of the distance to a solution (Mishchenko and Defazio, 2023).

    The estimate only grows, for as long as the gradients point away from the initial model.
    `rate` is the factor that the caller puts on the move. The gradient's scale cancels out.
    """
    origin = w if moments.origin is None else moments.origin
    scaled, decay = moments.distance * gradient, _PRODIGY_SQUARES_DECAY
    first = momentum * moments.first + (1 - momentum) * scaled
    second = decay * moments.second + (1 - decay) * scaled**2
    weight, memory = rate * moments.distance, math.sqrt(decay)
    drift = memory * moments.drift + weight * scaled
    progress = memory * moments.progress + weight * float(scaled @ (origin - w))
    size = np.sqrt(second)
    size += _FLOOR * size.max() or 1.0
    gain = moments.distance * math.sqrt(1 - decay**round) / (1 - momentum**round)
    estimate = _PRODIGY_CAUTION * progress / (float(np.abs(drift).sum()) or math.inf)
    distance = max(moments.distance, estimate)
    return gain * first / size, Moments(
        first, second, origin, drift, progress, distance, moments.average
    )
