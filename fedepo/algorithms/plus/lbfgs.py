"""The limited-memory BFGS model of an inverse Hessian."""

import math
from typing import NamedTuple

import numpy as np

from fedepo.algorithms.plus.preconditioner import Preconditioner
from fedepo.arrays import Floats

_MOST_PAIRS = 100
_MOST_NUMBERS = 2**24  # 128 MB of float64: large models keep fewer pairs
#: These many are worth a larger budget, and the fewest are kept whatever they take.
_FEW_PAIRS, _FEWEST_PAIRS = 5, 2
_BUDGET_BYTES = 512 * 2**20
_SCALE_SMOOTHING = 0.3
_UNEVEN = 1e4  # how much more a step must promise in the parameters' own units


class Curvature(NamedTuple):
    """Recent steps s and the changes Δg of the gradient along them, oldest first."""

    #: The inverse curvature assumed in the directions that the pairs do not cover.
    scale: float = 1.0
    steps: tuple[Floats, ...] = ()
    changes: tuple[Floats, ...] = ()
    #: sᵀΔg of each pair.
    products: tuple[float, ...] = ()
    #: A factor on `scale` for each parameter: 1, unless their units have proved far apart.
    metric: Floats | float = 1.0
    #: Σ Δg² for each parameter, which grows with the square of its unit.
    stiffness: Floats | float = 0.0
    #: For a linear model, what takes the place of `scale` and `metric`.
    preconditioner: Preconditioner | None = None

    def learn(self, step: Floats, change: Floats, weight: float = 1.0) -> "Curvature":
        """Add a pair with sᵀΔg > 0, and forget the oldest when the memory is full.

        `weight` is the sum of the losses' weights in Δg.
        """
        keep = min(_MOST_PAIRS, 10 + 4 * len(step), _MOST_NUMBERS // (2 * len(step)))
        keep = max(keep, min(_FEW_PAIRS, _BUDGET_BYTES // (2 * step.nbytes)), _FEWEST_PAIRS)
        grown = self._replace(
            steps=(*self.steps, step),
            changes=(*self.changes, change),
            products=(*self.products, float(step @ change)),
        ).newest(keep)
        if self.preconditioner:
            return grown._replace(preconditioner=self.preconditioner.learn(step, change, weight))
        # The usual sᵀΔg / ‖Δg‖² is set by the stiffest directions, which a long memory already
        # covers. ‖s‖ / ‖Δg‖ is larger, and halves the rounds on badly conditioned problems.
        scale = math.sqrt(step @ (step / self.metric)) / math.sqrt(change @ (change * self.metric))
        if self.steps:
            scale = scale**_SCALE_SMOOTHING * self.scale ** (1 - _SCALE_SMOOTHING)
        return grown._replace(scale=scale, stiffness=self.stiffness + change**2)

    def newest(self, count: int) -> "Curvature":
        """The model made of the last `count` pairs."""
        first = max(0, len(self.steps) - count)
        return self._replace(
            steps=self.steps[first:], changes=self.changes[first:], products=self.products[first:]
        )

    def equilibrated(self, gradient: Floats, gain: float) -> "Curvature | None":
        """A new model in each parameter's own unit, whose first step promises `gain`.

        None if that has been done, or if the parameters that hold the gradient share one unit.
        """
        if np.ndim(self.metric) or not np.any(self.stiffness):
            return None
        squares = self.stiffness + gradient**2
        metric = squares.max() / np.where(squares > 0, squares, squares.max())
        promised = float(gradient @ (metric * gradient))
        if not math.inf > promised > _UNEVEN * float(gradient @ gradient):
            return None
        return Curvature(gain / promised, metric=metric)

    def direction(self, gradient: Floats) -> Floats:
        """−H g, by the two-loop recursion."""
        pairs = list(zip(self.steps, self.changes, self.products, strict=True))
        direction = -gradient
        parts = []
        for step, change, product in reversed(pairs):
            parts.append(step.dot(direction) / product)
            direction -= parts[-1] * change
        if self.preconditioner:
            direction = self.preconditioner.solve(direction)
        else:
            direction *= self.scale * self.metric
        for (step, change, product), part in zip(pairs, reversed(parts), strict=True):
            direction += (part - change.dot(direction) / product) * step
        return direction

    def factor(self, gradients: Floats) -> Floats:
        """Z with Z Zᵀ = G H Gᵀ, for a preconditioned model and one gradient in each row of G."""
        assert self.preconditioner is not None
        shape = len(self.steps), gradients.shape[1]
        steps, changes = np.reshape(self.steps, shape), np.reshape(self.changes, shape)
        # The first loop of `direction`, for all the rows at once.
        parts = np.linalg.solve(np.triu(steps @ changes.T), steps @ gradients.T).T
        rest = self.preconditioner.whiten(gradients - parts @ changes)
        return np.hstack([rest, parts * np.sqrt(self.products)])
