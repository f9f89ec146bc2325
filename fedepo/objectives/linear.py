"""Many fits of one linear model in one pass over a worker's rows, with what Newton's method needs.

Shapes: B fits, K clients, n rows, C outputs, and P = C × (features and a constant) parameters.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np

from fedepo.arrays import Array, Floats, Indices

#: Losses (B, n), their slopes (B, C, n), and a function that gives ∂²/∂i∂j (B, n).
Derivatives = tuple[Floats, Floats, Callable[[int, int], Floats | float]]
ClosedForm = Literal["squared", "logistic", "softmax"]

_CACHED_NUMBERS = 2**15


def squared(outputs: Floats, y: Array) -> Derivatives:
    error, scale = outputs - y.reshape(len(y), -1).T, 1 / outputs.shape[1]
    return scale * (error**2).sum(1), 2 * scale * error, lambda i, j: 2 * scale * (i == j)


def logistic(outputs: Floats, y: Array) -> Derivatives:
    z, y = outputs[:, 0], y.ravel()
    p = 0.5 + 0.5 * np.tanh(0.5 * z)
    losses = np.maximum(z, 0) - y * z - np.log(np.maximum(p, 1 - p))
    return losses, (p - y)[:, None], lambda i, j: p * (1 - p)


def softmax(outputs: Floats, y: Array) -> Derivatives:
    z, y = outputs - outputs.max(1, keepdims=True), y.ravel().astype(np.int64)
    p = np.exp(z)
    total = p.sum(1)
    p /= total[:, None]
    losses = np.log(total) - z[:, y, np.arange(len(y))]
    slopes = p - (np.arange(z.shape[1])[:, None] == y)
    return losses, slopes, lambda i, j: p[:, i] * ((i == j) - p[:, j])


class LinearForm(NamedTuple):
    """A model that is one linear layer, under a loss whose derivatives are written out here."""

    loss: ClosedForm
    features: int
    outputs: int
    bias: bool

    @property
    def halved(self) -> bool:
        """Softmax on (−v/2, v/2) is one logit v under half the L2 term, and four times cheaper."""
        return self.loss == "softmax" and self.outputs == 2

    @property
    def size(self) -> int:
        """P."""
        return (self.features + self.bias) * (1 if self.halved else self.outputs)

    def model(self, v: Floats) -> Floats:
        """The layer's flat w."""
        rows = v.reshape(-1, self.features + self.bias)
        rows = np.vstack([-rows, rows]) / 2 if self.halved else rows
        return np.concatenate([rows[:, : self.features].ravel(), rows[:, self.features :].ravel()])


class LinearReply(NamedTuple):
    """Nothing here includes the L2 term."""

    #: (K, B): the mean over the rows that a fit trains on, and the sum over those it leaves out.
    losses: Floats
    held_out: Floats
    #: (K, B, P).
    gradients: Floats
    #: (B, P, P): weighted, and summed over the clients.
    hessians: Floats


class LinearFits:
    """Client k has the rows from `offsets[k]` to `offsets[k + 1]`."""

    def __init__(self, form: LinearForm, x: Array, y: Array, offsets: Indices) -> None:
        from scipy import sparse

        self._loss = logistic if form.halved else _LOSSES[form.loss]
        columns = [x.reshape(len(x), -1).T, np.ones((int(form.bias), len(x)))]
        self._xt = np.ascontiguousarray(np.vstack(columns, dtype=np.float64))
        self._y, self._offsets = y, offsets
        # Block k is client k's xᵀ, so one product gives every client's gradient.
        self._blocks = sparse.block_diag(np.split(self._xt, offsets[1:-1], axis=1), format="csr")

    def evaluate(
        self, w: Floats, left_out: Array, weights: Floats, sizes: Floats | None = None
    ) -> LinearReply:
        """Fit b has the model w[b] and no rows where left_out[b]. `weights` is (K, B).

        Sums are divided by `sizes`, (B, K), if the rows here are only part of what is averaged.
        """
        sizes = self._by_client(1.0 - left_out) if sizes is None else sizes
        size = max(1, _CACHED_NUMBERS * len(self._xt) // (len(self._y) * w.shape[1]))
        parts = [slice(start, start + size) for start in range(0, len(w), size)]
        replies = [self._evaluate(w[at], left_out[at], weights.T[at], sizes[at]) for at in parts]
        *by_client, hessians = map(np.concatenate, zip(*replies, strict=True))
        return LinearReply._make([*(each.swapaxes(0, 1) for each in by_client), hessians])

    def _evaluate(
        self, w: Floats, left_out: Array, weights: Floats, counts: Floats
    ) -> tuple[Floats, ...]:
        xt, (fits, size) = self._xt, w.shape
        width, rows = xt.shape
        outputs = size // width
        scores = (w.reshape(-1, width) @ xt).reshape(fits, outputs, rows)
        losses, slopes, curvature = self._loss(scores, self._y)
        kept = 1.0 - left_out

        sums = self._blocks @ (slopes * kept[:, None]).reshape(-1, rows).T
        gradients = sums.reshape(-1, width, fits, outputs).transpose(2, 0, 3, 1)
        gradients = gradients.reshape(fits, -1, size) / counts[..., None]

        row_weights = kept * np.repeat(weights / counts, np.diff(self._offsets), axis=1)
        hessians = np.empty((fits, outputs, width, outputs, width))
        for i, j in combinations_with_replacement(range(outputs), 2):
            for fit, scale in enumerate(row_weights * curvature(i, j)):
                hessians[fit, i, :, j] = hessians[fit, j, :, i] = (xt * scale) @ xt.T
        means, held_out = (
            self._by_client(losses * kept) / counts,
            self._by_client(losses * left_out),
        )
        return means, held_out, gradients, hessians.reshape(fits, size, size)

    def _by_client(self, values: Floats) -> Floats:
        having = np.diff(self._offsets) > 0
        sums = np.zeros((len(values), len(having)))
        sums[:, having] = np.add.reduceat(values, self._offsets[:-1][having], axis=1)
        return sums


_LOSSES = {"squared": squared, "logistic": logistic, "softmax": softmax}
