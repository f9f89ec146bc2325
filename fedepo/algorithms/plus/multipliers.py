"""The multipliers p and the penalty η of the augmented Lagrangian, and when to move them."""

import math
from typing import NamedTuple

import numpy as np

from fedepo.algorithms.simplex import project
from fedepo.arrays import Floats

_STEPS_PER_UPDATE = 2
_SOLVED_EARLY = 0.01
_SLOW = 0.7
_RAISE, _LOWER = 2.0, 1.5
_DOMINANT = 3.0
_CONVEXIFYING = 4.0
_WEAKEST, _STRONGEST = 1e-3, 1e12


class Multipliers(NamedTuple):
    """p and η, with what has been seen since they last moved.

    Every test here compares two amounts of loss, so none depends on the scale of J or r.
    """

    p: Floats
    penalty: float = 0.0
    #: The previous move of p, as it would be at the present penalty.
    last_move: Floats | None = None
    steps: int = 0
    #: The curvature sᵀΔ(∇φ) of those steps, split into the penalty's part and the losses' own.
    penalty_curvature: float = 0.0
    own_curvature: float = 0.0

    def merit(self, weighted: Floats, cap: float) -> tuple[float, Floats]:
        """φ and y for the weighted losses v."""
        top = weighted.max()
        y = project(self.p + self.penalty * (weighted - top), cap)
        move = y - self.p
        return float(top + y @ (weighted - top) - move @ move / (2 * self.penalty)), y

    def after_step(self, curvature: float, from_penalty: float) -> "Multipliers":
        return self._replace(
            steps=self.steps + 1,
            penalty_curvature=self.penalty_curvature + from_penalty,
            own_curvature=self.own_curvature + curvature - from_penalty,
        )

    def due(self, y: Floats, decrement: float, patience: int) -> bool:
        """Whether φ is minimised well enough. `decrement` is what the next step should gain."""
        enough = self.steps >= _STEPS_PER_UPDATE + patience
        return enough or decrement <= _SOLVED_EARLY * self._dual_gain(y)

    def updated(self, y: Floats, decrement: float, weighted: Floats) -> "Multipliers":
        """p ← y, with the penalty adapted."""
        penalty = self.penalty * self._penalty_factor(y, decrement)
        # Outside this range, rounding swallows either the losses or p in p + η v.
        if size := float(y @ np.abs(weighted)):
            penalty = min(max(penalty, _WEAKEST / (len(y) * size)), _STRONGEST / size)
        return Multipliers(y, penalty, (y - self.p) * (penalty / self.penalty))

    def _dual_gain(self, y: Floats) -> float:
        return float((y - self.p) @ (y - self.p)) / self.penalty

    def _penalty_factor(self, y: Floats, decrement: float) -> float:
        gain, stiffness, own = self._dual_gain(y), self.penalty_curvature, self.own_curvature
        if not gain:
            return 1.0
        if stiffness < -_CONVEXIFYING * own:  # the losses curve down, and φ must not
            return _RAISE
        if self.last_move is None or not (previous := self.last_move @ self.last_move):
            return 1.0
        repeated = (y - self.p) @ self.last_move / previous
        if repeated > _SLOW and decrement <= gain:  # w keeps up, and p crawls one way
            return _RAISE
        if repeated < 0 and 0 < _DOMINANT * own < stiffness:  # p swings, and the penalty dominates
            return 1 / _LOWER
        return 1.0


def first_penalty(weighted: Floats, slope: float) -> float:
    """3 / √K in units of loss: the losses' spread, or their change over a unit step."""
    unit = max(float(weighted.max() - weighted.min()), slope) or 1.0
    return 3 / math.sqrt(len(weighted)) / unit
