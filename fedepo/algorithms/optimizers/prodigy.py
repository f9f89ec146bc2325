"""Prodigy: Adam that finds its own step size (Mishchenko and Defazio, 2023)."""

import math

import numpy as np

from fedepo.algorithms.optimizers.base import Moments, Optimizer, chain
from fedepo.algorithms.optimizers.schedules import Schedule, scale_by_schedule
from fedepo.arrays import Floats

_SQUARES_DECAY = 0.99
_FLOOR = 1e-8
_CAUTION = 0.5
#: A usual initialisation has w² ≈ 1 / fan-in, so a step of c·w² moves a layer's outputs by about c.
_FIRST_CHANGE = 0.1
_LARGEST_FIRST_STEP, _LARGEST_WARM_STEP = 1e-3, 1e-2
_WARM_ROUNDS = 50


def prodigy(schedule: Schedule, momentum: float, warm: bool = False) -> Optimizer:
    """Adam's move times an estimate of the distance to a solution, which `schedule` multiplies.

    The estimate only grows, for as long as the gradients point away from the initial model.
    The gradient's scale cancels out.

    Where gradients are mostly noise, as in a deep network at its start, the estimate takes
    hundreds of rounds to grow. The `warm` form starts from the size of the initial weights, and
    at first estimates from g / √v, where a few weights with huge gradients do not decide alone.
    Kept up, that would overshoot.
    """

    def scale(update: Floats, moments: Moments, w: Floats, round: int) -> tuple[Floats, Moments]:
        origin, distance = moments.origin, moments.distance
        if origin is None:
            origin = w
            if warm:
                safe = min(_FIRST_CHANGE * float(np.median(w**2)), _LARGEST_FIRST_STEP)
                distance = max(distance, safe)
        scaled, decay = distance * update, _SQUARES_DECAY
        first = momentum * moments.first + (1 - momentum) * scaled
        second = decay * moments.second + (1 - decay) * scaled**2
        size = np.sqrt(second)
        # The second floor is where the squares underflow, which float32 can reach.
        size += max(_FLOOR * size.max(), np.finfo(size.dtype).tiny ** 0.5)
        unbiased = distance * math.sqrt(1 - decay**round)
        early = warm and round <= _WARM_ROUNDS and distance < _LARGEST_WARM_STEP
        evidence, caution = (unbiased * scaled / size, 1.0) if early else (scaled, _CAUTION)
        del scaled  # each of these vectors is as large as the model
        weight, memory = schedule(round) * distance, math.sqrt(decay)
        drift = memory * moments.drift + weight * evidence
        progress = memory * moments.progress + weight * float(evidence @ (origin - w))
        del evidence
        estimate = caution * progress / (float(np.abs(drift).sum()) or math.inf)
        if early and (round == _WARM_ROUNDS or estimate >= _LARGEST_WARM_STEP):
            # The sums start again, in the gradient's own unit.
            estimate, drift, progress = min(estimate, _LARGEST_WARM_STEP), 0 * drift, 0.0
        return unbiased / (1 - momentum**round) * first / size, Moments(
            first, second, origin, drift, progress, max(distance, estimate), moments.average
        )

    return chain(scale, scale_by_schedule(schedule))
