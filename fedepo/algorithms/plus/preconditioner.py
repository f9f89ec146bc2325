"""A model of a linear layer's Hessian, from its features' moments and from the steps so far."""

from typing import NamedTuple

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats

_ROUNDING_UNITS, _FINEST = 8, 1e-12
#: The share of a step that is spread over all outputs, and how much of the past each step keeps.
_SPREAD, _MEMORY = 0.01, 0.5


class Preconditioner(NamedTuple):
    """B = A ⊗ M + ρ l2 I, with M = E[x xᵀ] and A the loss's curvature in the outputs.

    Features are multiplied by `scales` and turned by any `basis`. That makes the L2 term ρ I, and
    M = diag(`variances`) + `mean` `mean`ᵀ. A bias is a last feature of 1.
    """

    scales: Floats
    basis: Floats | None
    variances: Floats
    mean: Floats
    bias: bool
    #: The eigenvalues and eigenvectors of A.
    curvatures: Floats
    directions: Floats
    #: ρ: the sum of the weights on the losses.
    weight: float = 1.0
    #: Over the outputs: Σ s M sᵀ and Σ Δg M⁻¹ Δgᵀ of the recent steps.
    steps: Floats | float = 0.0
    changes: Floats | float = 0.0

    @classmethod
    def of(cls, mean: Floats, second: Floats, setting: Setting) -> "Preconditioner":
        """From E[x] and M, or only its diagonal: then the features count as uncorrelated."""
        squares = second.diagonal() if second.ndim == 2 else second
        # In a direction that is flatter than this, a step would magnify mere rounding.
        ridge = setting.convexity + max(_ROUNDING_UNITS * setting.precision, _FINEST) * squares
        scales = np.where(ridge > 0, ridge, 1) ** -0.5
        if second.ndim == 2:
            variances, basis = np.linalg.eigh(second * np.outer(scales, scales))
            mean = np.zeros_like(mean)
        else:
            variances, basis, mean = (second - mean**2) * scales**2, None, mean * scales
        outputs, bias = sum(setting.layers) // len(mean), len(setting.layers) == 2
        variances = np.maximum(variances, 0)
        return cls(scales, basis, variances, mean, bias, np.ones(outputs), np.eye(outputs))

    def guessed(self, gradient: Floats, loss: float, weight: float) -> "Preconditioner":
        """Before any step: A of the parabola with this slope whose minimum is zero."""
        squares = float(np.square(self._isotropic().whiten(gradient)).sum())
        curvature = squares / (2 * loss) if loss and squares else weight
        return self._isotropic(curvature, weight)._replace(steps=0.0, changes=0.0)

    def learn(self, step: Floats, change: Floats, weight: float) -> "Preconditioner":
        """Δg = A s M + ρ s implies A (s M sᵀ) A = Δg M⁻¹ Δgᵀ, without the L2 term's part."""
        s = self._turned(self._by_output(step) / self.scales)
        rest = self._turned(self._by_output(change) * self.scales) - weight * s
        rest = self._isotropic()._root(rest)
        along = s @ self.mean
        moved = (s * self.variances) @ s.T + np.outer(along, along)
        if not (size := moved.trace()):
            return self
        steps = _MEMORY * self.steps + _spread(moved / size)
        changes = _MEMORY * self.changes + _spread(rest @ rest.T / size)
        root = np.linalg.cholesky(steps)
        values, vectors = np.linalg.eigh(root.T @ changes @ root)
        half = np.linalg.solve(root.T, vectors) * np.abs(values) ** 0.25
        curvatures, directions = np.linalg.eigh(half @ half.T)
        return self._replace(
            curvatures=np.abs(curvatures),
            directions=directions,
            weight=weight,
            steps=steps,
            changes=changes,
        )

    def whiten(self, gradients: Floats) -> Floats:
        """z with zᵀz = gᵀ B⁻¹ g, for one flat gradient or a stack of them."""
        rows = self._turned(self._by_output(gradients) * self.scales)
        return self._root(self.directions.T @ rows).reshape(gradients.shape)

    def solve(self, gradient: Floats) -> Floats:
        """B⁻¹ g."""
        rows = self.whiten(gradient).reshape(-1, len(self.scales))
        rows = self.directions @ (self._without_mean(rows) * self._diagonal())
        rows = (rows if self.basis is None else rows @ self.basis.T) * self.scales
        return np.append(rows[:, :-1], rows[:, -1]) if self.bias else rows.ravel()

    def _isotropic(self, curvature: float = 1.0, weight: float = 1.0) -> "Preconditioner":
        return self._replace(curvatures=np.full_like(self.curvatures, curvature), weight=weight)

    def _root(self, rows: Floats) -> Floats:
        """Along each eigenvector of A, B is a diagonal plus the mean's term of rank one."""
        return self._without_mean(rows * self._diagonal())

    def _diagonal(self) -> Floats:
        return np.asarray((np.outer(self.curvatures, self.variances) + self.weight) ** -0.5)

    def _without_mean(self, rows: Floats) -> Floats:
        """Times (I + u uᵀ)^−½."""
        if self.basis is not None:
            return rows
        u = np.outer(np.sqrt(self.curvatures), self.mean) * self._diagonal()
        root = np.sqrt(1 + np.vecdot(u, u))
        return np.asarray(rows - (np.vecdot(rows, u) / (root * (1 + root)))[..., None] * u)

    def _turned(self, rows: Floats) -> Floats:
        if self.basis is None:
            return rows
        return (rows.reshape(-1, len(self.basis)) @ self.basis).reshape(rows.shape)

    def _by_output(self, vectors: Floats) -> Floats:
        """Each flat vector as a matrix, with a row of weights and bias for each output."""
        outputs = len(self.curvatures)
        weights, biases = np.split(vectors, [vectors.shape[-1] - self.bias * outputs], axis=-1)
        shape = *vectors.shape[:-1], outputs
        parts = [weights.reshape(*shape, -1), biases.reshape(*shape, int(self.bias))]
        return np.concatenate(parts, axis=-1)


def _spread(matrix: Floats) -> Floats:
    return np.asarray(matrix + _SPREAD * matrix.trace() / len(matrix) * np.eye(len(matrix)))
