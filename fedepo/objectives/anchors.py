"""The two synthetic families of Park et al.: each client is drawn to its own anchor point."""

import math
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import PositiveInt

from fedepo.arrays import Floats
from fedepo.config import Config, at_most
from fedepo.memory import require_memory
from fedepo.objectives.functions import Objective


@dataclass(frozen=True)
class ConvexAnchor:
    """J(w) = √(1 + ‖w − a‖²) − 1."""

    anchor: Floats

    def __call__(self, w: Floats) -> tuple[float, Floats]:
        offset = w - self.anchor
        squared = float(offset @ offset)
        root = math.sqrt(1 + squared)
        return squared / (root + 1), offset / root  # root − 1, without the cancellation


@dataclass(frozen=True)
class NonconvexAnchor:
    """J(w) = 1 − exp(−‖w − a‖²)."""

    anchor: Floats

    def __call__(self, w: Floats) -> tuple[float, Floats]:
        offset = w - self.anchor
        squared = float(offset @ offset)
        return -math.expm1(-squared), 2 * math.exp(-squared) * offset


def on_sphere(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Points drawn uniformly from the unit sphere, one per row."""
    points = rng.standard_normal((count, dimension))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@dataclass(frozen=True)
class AnchorFamily(Config):
    """A source of objectives rather than data: anchors and w₀ uniform on the unit sphere."""

    objective: ClassVar[type[ConvexAnchor | NonconvexAnchor]]

    clients: Annotated[PositiveInt, at_most(10_000_000)] = 5
    dimension: Annotated[PositiveInt, at_most(10**9)] = 100

    def draw(self, rng: np.random.Generator) -> tuple[list[Objective], Floats]:
        """The clients' objectives and the initial model."""
        needed = 16 * (self.clients + 1) * self.dimension  # an anchor and a gradient each
        require_memory(needed, "data.clients × data.dimension", "Lower either.")
        points = on_sphere(self.clients + 1, self.dimension, rng)
        return [self.objective(anchor) for anchor in points[1:]], points[0]


@dataclass(frozen=True)
class ConvexAnchors(AnchorFamily):
    """The paper's convex family, √(1 + ‖w − a‖²) − 1."""

    name = "convex-anchors"
    objective = ConvexAnchor


@dataclass(frozen=True)
class NonconvexAnchors(AnchorFamily):
    """The paper's non-convex family, 1 − exp(−‖w − a‖²)."""

    name = "nonconvex-anchors"
    objective = NonconvexAnchor


FAMILIES = {family.name: family for family in (ConvexAnchors, NonconvexAnchors)}
