"""The best model so far, the certificate, and the decision to stop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats

_DOUBLE_TOLERANCE, _SINGLE_TOLERANCE = 1e-8, 1e-5
_ROUNDING_UNITS = 8
#: A quasi-Newton model underrates what flat directions still offer, so it must promise far less.
_DISTRUST = 1e-4
_QUIET_STEPS = 4
STALLED_ROUNDS = 40

#: (w, weights) → the value and gradient of Σ weights_k J_k, and below them their largest errors.
Tangent = Callable[[Floats, Floats], Floats]


class Record(NamedTuple):
    """`w` is the model with the lowest objective, and the next fields describe it."""

    w: Floats
    dual: Floats
    losses: Floats | None = None
    objective: float = math.inf
    #: The KKT residuals: ‖G(r∘y)‖, and the objective minus yᵀv.
    stationarity: float = math.inf
    complementarity: float = math.inf
    first_objective: float = math.inf
    bound: float = -math.inf
    #: Rounds since the objective or the bound improved by more than rounding.
    idle: int = 0
    #: Steps in a row whose estimated gap was within the tolerance, and the least estimate since
    #: the last improvement.
    quiet: int = 0
    estimate: float = math.inf
    #: The machine epsilon of the losses.
    precision: float = float(np.finfo(np.float32).eps)
    #: The model and the y that gave `bound`.
    witness: tuple[Floats, Floats] | None = None

    def with_round(self, losses: Floats, s: Setting) -> "Record":
        """Count a round. A function may compute in float32 unasked, which its losses betray."""
        single = np.array_equal(losses, losses.astype(np.float32), equal_nan=True)
        precision = self.precision if single else min(self.precision, s.precision)
        return self._replace(idle=self.idle + 1, precision=precision)

    def with_model(
        self, w: Floats, losses: Floats, objective: float, y: Floats, gradient: Floats, s: Setting
    ) -> "Record":
        """Take in a model that has been evaluated, with ∇φ there."""
        if not objective < self.objective:
            return self
        return self._replace(
            w=w,
            dual=y,
            losses=losses,
            objective=objective,
            stationarity=float(np.linalg.norm(gradient)),
            complementarity=max(0.0, objective - float(y @ (s.preference * losses))),
            first_objective=objective if self.losses is None else self.first_objective,
        )._progressed(self.objective - objective)

    def with_bound(
        self, w: Floats, weighted: Floats, y: Floats, gradient: Floats, s: Setting
    ) -> "Record":
        """optimum ≥ yᵀv − ‖G(r∘y)‖² / (2σ · yᵀr), lowered by an allowance for rounding."""
        if not s.convexity:
            return self
        reach = float(gradient @ gradient / (2 * s.convexity * (y @ s.preference)))
        rounding = _ROUNDING_UNITS * self.precision * (y @ np.abs(weighted) + reach)
        bound = float((y @ weighted - reach) / y.sum() - rounding)
        if not bound > self.bound:
            return self
        return self._replace(bound=bound, witness=(w, y))._progressed(bound - self.bound)

    def audited(self, tangent: Tangent | None, s: Setting) -> "Record":
        """With the bound no higher than a pass whose rounding is known confirms."""
        if tangent is None or self.bound == -math.inf:
            return self._replace(bound=-math.inf)
        w, y = self.witness or (self.w, self.dual)
        found = tangent(w, s.preference * y)
        value, slack = found[:, 0]
        slope = float(np.linalg.norm(found[:, 1:], axis=1).sum())
        bound = float((value - slack - slope**2 / (2 * s.convexity * (y @ s.preference))) / y.sum())
        return self._replace(bound=min(self.bound, bound) if math.isfinite(bound) else -math.inf)

    def with_estimate(self, violation: float, decrement: float, s: Setting) -> "Record":
        """Take in what moving p, and what moving w, should still gain."""
        small = max(violation, decrement / _DISTRUST) <= self._target(s)
        return self._replace(
            quiet=self.quiet + 1 if small else 0, estimate=min(self.estimate, violation + decrement)
        )

    def lower_bound(self) -> float | None:
        """None without convexity, and where the constant that was claimed has proved false."""
        if self.bound == -math.inf or self.bound > self.objective + self._noise():
            return None
        return min(self.bound, self.objective)

    def converged(self, s: Setting) -> bool:
        if self.idle >= STALLED_ROUNDS and self.estimate <= self._noise():
            return True  # the arithmetic has no more digits to give
        return self.quiet >= _QUIET_STEPS if self.lower_bound() is None else self.proved(s)

    def proved(self, s: Setting) -> bool:
        bound = self.lower_bound()
        return bound is not None and self.objective - bound <= self._target(s)

    def _progressed(self, gain: float) -> "Record":
        if gain > self.precision * abs(self.objective):
            return self._replace(idle=0, estimate=math.inf)
        return self

    def _unit(self) -> float:
        """A size for an objective that ends at zero. A wild start must not inflate it."""
        return min(1.0, self.first_objective - self.objective)

    def _noise(self) -> float:
        return math.sqrt(self.precision) * max(abs(self.objective), self._unit())

    def _target(self, s: Setting) -> float:
        tolerance = s.tolerance or (
            _DOUBLE_TOLERANCE if self.precision < 1e-10 else _SINGLE_TOLERANCE
        )
        size = abs(self.objective)
        if s.tolerance is None:  # a large constant in the losses must not loosen the default
            size = min(size, 100 * (self.first_objective - self.objective))
        rounding = 4 * _ROUNDING_UNITS * self.precision * abs(self.objective)
        return max(tolerance * size, rounding, self.precision * self._unit())
