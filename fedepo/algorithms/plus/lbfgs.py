"""The limited-memory BFGS model of an inverse Hessian."""

import math
from typing import NamedTuple

from fedepo.arrays import Floats

_MOST_PAIRS = 100
_FEWEST_PAIRS = 5
_MOST_NUMBERS = 2**24  # 128 MB of float64: large models keep fewer pairs
_SCALE_SMOOTHING = 0.3


class Curvature(NamedTuple):
    """Recent steps s and the changes Δg of the gradient along them, oldest first."""

    #: The inverse curvature assumed in the directions that the pairs do not cover.
    scale: float = 1.0
    steps: tuple[Floats, ...] = ()
    changes: tuple[Floats, ...] = ()
    #: sᵀΔg of each pair.
    products: tuple[float, ...] = ()

    def learn(self, step: Floats, change: Floats) -> "Curvature":
        """Add a pair with sᵀΔg > 0, and forget the oldest when the memory is full."""
        keep = min(_MOST_PAIRS, 10 + 4 * len(step), _MOST_NUMBERS // (2 * len(step)))
        # The usual sᵀΔg / ‖Δg‖² is set by the stiffest directions, which a long memory already
        # covers. ‖s‖ / ‖Δg‖ is larger, and halves the rounds on badly conditioned problems.
        scale = math.sqrt(step @ step) / math.sqrt(change @ change)
        if self.steps:
            scale = scale**_SCALE_SMOOTHING * self.scale ** (1 - _SCALE_SMOOTHING)
        product = float(step @ change)
        return Curvature(
            scale, (*self.steps, step), (*self.changes, change), (*self.products, product)
        ).newest(max(keep, _FEWEST_PAIRS))

    def newest(self, count: int) -> "Curvature":
        """The model made of the last `count` pairs."""
        first = max(0, len(self.steps) - count)
        return Curvature(
            self.scale, self.steps[first:], self.changes[first:], self.products[first:]
        )

    def direction(self, gradient: Floats) -> Floats:
        """−H g, by the two-loop recursion."""
        pairs = list(zip(self.steps, self.changes, self.products, strict=True))
        direction = -gradient
        parts = []
        for step, change, product in reversed(pairs):
            parts.append(step.dot(direction) / product)
            direction -= parts[-1] * change
        direction *= self.scale
        for (step, change, product), part in zip(pairs, reversed(parts), strict=True):
            direction += (part - change.dot(direction) / product) * step
        return direction
