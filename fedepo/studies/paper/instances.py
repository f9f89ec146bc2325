"""The paper's problems, in a form that evaluates all K objectives at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedepo.arrays import Floats
from fedepo.objectives.anchors import ConvexAnchor, NonconvexAnchor, on_sphere
from fedepo.objectives.functions import Objective
from fedepo.randomness import Purpose, stream


class Family(NamedTuple):
    """A loss that rises with q = ‖w − a‖², the squared distance from an anchor."""

    #: q → (J, c), where ∇J = c · (w − a).
    profile: Callable[[Floats], tuple[Floats, Floats]]
    #: J → q.
    inverse: Callable[[Floats], Floats]
    #: The same loss for one client, as `fedepo.minimize` takes it.
    objective: Callable[[Floats], Objective]


def _convex(squared: Floats) -> tuple[Floats, Floats]:
    root = np.sqrt(1 + squared)
    return root - 1, 1 / root


def _nonconvex(squared: Floats) -> tuple[Floats, Floats]:
    closeness = np.exp(-squared)
    return 1 - closeness, 2 * closeness


FAMILIES = {
    "convex": Family(_convex, lambda loss: loss * (loss + 2), ConvexAnchor),
    "non-convex": Family(_nonconvex, lambda loss: -np.log1p(-loss), NonconvexAnchor),
}


@dataclass(frozen=True)
class Instance:
    """One min-max problem and its starting point."""

    family: Family
    #: Points on the unit sphere, one per row.
    anchors: Floats
    preference: Floats
    w0: Floats

    def evaluate(self, w: Floats) -> tuple[Floats, Floats]:
        """`Family.profile` for every anchor, at one model or at one model per column."""
        squared = np.vecdot(w.T, w.T) + 1 - 2 * (self.anchors @ w)
        return self.family.profile(np.maximum(squared, 0))

    @cached_property
    def objectives(self) -> list[Objective]:
        return [self.family.objective(anchor) for anchor in self.anchors]


def draw(family: str, clients: int, dimension: int, seed: int, trial: int) -> Instance:
    """A random instance. Both families get the same points and preference."""
    rng = stream(seed, Purpose.DATA, trial, clients)
    points = on_sphere(clients + 1, dimension, rng)
    return Instance(FAMILIES[family], points[1:], draw_preference(clients, rng), points[0])


def draw_preference(clients: int, rng: np.random.Generator) -> Floats:
    """Uniform on the part of the simplex above 1/3K, which is the simplex shrunk by 2/3."""
    return 1 / (3 * clients) + 2 / 3 * rng.dirichlet(np.ones(clients))


def figure_one() -> Instance:
    """The problem of Figure 1. The paper does not give its start; this one is on the sphere."""
    anchor = np.full(3, 3**-0.5)
    return Instance(
        FAMILIES["non-convex"],
        anchors=np.array([anchor, -anchor]),
        preference=np.array([0.2, 0.8]),
        w0=np.array([2, 2, -1]) / 3,
    )
