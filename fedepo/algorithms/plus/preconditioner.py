"""The coordinates in which a linear model's features are uncorrelated and of one size."""

from typing import NamedTuple

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats

#: A loss's curvature in the outputs, which sets the moments against the L2 term. A tenth or ten
#: times as much costs a few rounds.
_CURVATURE = 0.05
_ROUNDING_UNITS, _FINEST = 8, 1e-12


class Preconditioner(NamedTuple):
    """P with P Pᵀ = B⁻¹, for B = 0.05 XᵀX / n + l2 I on each output's weights and bias.

    With S = diag(`scales`), S B S has the eigenvectors `basis` and the eigenvalues `roots`². Any
    other eigenvalue is 1. Methods take one flat vector, or a stack of them.
    """

    scales: Floats
    basis: Floats
    roots: Floats
    bias: bool

    @classmethod
    def of(cls, mean: Floats, second: Floats, setting: Setting) -> "Preconditioner":
        """From E[x], and E[x xᵀ] or only its diagonal. A bias is a last feature of 1."""
        l2, bias = setting.convexity, len(setting.layers) == 2
        diagonal = _CURVATURE * (second.diagonal() if second.ndim == 2 else second) + l2
        diagonal[diagonal == 0] = 1
        # In a direction that is flatter than this, a step would magnify mere rounding.
        floor = max(_ROUNDING_UNITS * setting.precision, _FINEST)
        if second.ndim == 2:
            scales = diagonal**-0.5
            matrix = (_CURVATURE * second + l2 * np.eye(len(mean))) * np.outer(scales, scales)
            values, basis = np.linalg.eigh(matrix)
            return cls(scales, basis, np.sqrt(np.maximum(values, floor)), bias)
        # As if the features were uncorrelated: a diagonal, and the mean's term of rank one.
        scales = np.maximum(diagonal - _CURVATURE * mean**2, floor * diagonal) ** -0.5
        size = np.linalg.norm(mean * scales)
        basis = (mean * scales / (size or 1))[:, None]
        return cls(scales, basis, np.sqrt([1 + _CURVATURE * size**2]), bias)

    def whiten(self, gradients: Floats) -> Floats:
        """Pᵀ g."""
        rows = self._stretched(self._by_output(gradients) * self.scales, 1 / self.roots)
        return rows.reshape(gradients.shape)

    def solve(self, gradient: Floats) -> Floats:
        """B⁻¹ g."""
        rows = self._stretched(self._by_output(gradient) * self.scales, self.roots**-2.0)
        rows = (rows @ self.basis.T if self._dense else rows) * self.scales
        return np.append(rows[:, :-1], rows[:, -1]) if self.bias else rows.ravel()

    def length(self, step: Floats) -> float:
        """‖P⁻¹ s‖."""
        rows = self._stretched(self._by_output(step) / self.scales, self.roots)
        return float(np.linalg.norm(rows))

    @property
    def _dense(self) -> bool:
        return len(self.roots) == len(self.scales)

    def _stretched(self, rows: Floats, factors: Floats) -> Floats:
        """Along the eigenvectors. If those are all, the rows are left in their basis."""
        parts = rows @ self.basis
        return parts * factors if self._dense else rows + (parts * (factors - 1)) @ self.basis.T

    def _by_output(self, vectors: Floats) -> Floats:
        """One row of weights and bias for each vector and output."""
        width = len(self.scales)
        if not self.bias:
            return vectors.reshape(-1, width)
        outputs = vectors.shape[-1] // width
        weights, biases = vectors[..., :-outputs], vectors[..., -outputs:]
        return np.hstack([weights.reshape(-1, width - 1), biases.reshape(-1, 1)])
