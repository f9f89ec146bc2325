"""The limited-memory BFGS model of an inverse Hessian (Nocedal, 1980)."""

from typing import NamedTuple

from fedepo.arrays import Floats

_MOST_PAIRS = 50
_MOST_NUMBERS = 2**25  # 256 MB of float64: large models keep fewer pairs
_FEWEST_PAIRS = 5


class Curvature(NamedTuple):
    """Recent steps s and the changes y of the gradient along them, oldest first."""

    steps: tuple[Floats, ...] = ()
    changes: tuple[Floats, ...] = ()
    #: sᵀy of each pair.
    products: tuple[float, ...] = ()
    #: The inverse curvature assumed in the directions that the pairs do not cover.
    scale: float = 1.0

    def learn(self, step: Floats, change: Floats) -> "Curvature":
        """Add a pair with sᵀy > 0, and forget the oldest when the memory is full."""
        product = float(step @ change)
        keep = max(_FEWEST_PAIRS, min(_MOST_PAIRS, _MOST_NUMBERS // (2 * len(step))))
        return Curvature(
            steps=(*self.steps, step)[-keep:],
            changes=(*self.changes, change)[-keep:],
            products=(*self.products, product)[-keep:],
            scale=product / float(change @ change),
        )

    def direction(self, gradient: Floats) -> Floats:
        """−H g, by the two-loop recursion."""
        pairs = list(zip(self.steps, self.changes, self.products, strict=True))
        direction = -gradient
        parts = []
        for step, change, product in reversed(pairs):
            parts.append(step @ direction / product)
            direction -= parts[-1] * change
        direction *= self.scale
        for (step, change, product), part in zip(pairs, reversed(parts), strict=True):
            direction += (part - change @ direction / product) * step
        return direction
