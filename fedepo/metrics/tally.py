"""A few sums over a client's labels and predictions, from which a result is diagnosed."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fedepo.arrays import Array, Floats
from fedepo.metrics.base import Predictions

#: More classes or outputs than this are a vocabulary or an image, and are not tallied.
_MOST_CLASSES, MOST_OUTPUTS = 1000, 100


class Tally(NamedTuple):
    """Some samples of one split. A class is a column of zeros and ones, so that one set of
    moments serves classification and regression, and their correlation is Matthews' or Pearson's.
    """

    #: What a column is: one of the classes, a yes-or-no label among several, or a number.
    columns: Literal["class", "label", "output"]
    #: Whether the loss is the plain cross-entropy or squared error.
    plain: bool
    samples: float
    #: The mean loss, without the L2 term.
    loss: float
    #: By column: the means of the labels and of the predictions, their variances, the covariance.
    moments: Floats

    @classmethod
    def of(cls, predictions: Predictions, task: str, loss: float, plain: bool) -> "Tally | None":
        """None if there is nothing to tell."""
        y, guess, _ = predictions
        if not (count := len(y)) or not np.isfinite(loss):
            return None
        if task == "classification" and y.ndim == 1:
            if y.min() < 0 or (width := 1 + max(y.max(), guess.max())) > _MOST_CLASSES:
                return None
            p, q, both = (
                np.bincount(x, minlength=width) / count for x in (y, guess, y[y == guess])
            )
            moments = [p, q, p - p * p, q - q * q, both - p * q]
            return cls("class", plain, count, loss, np.array(moments))
        if y[0].size > MOST_OUTPUTS or not np.isfinite(guess - y).all():
            return None
        pair = np.array([y, guess], np.float64).reshape(2, count, -1)
        means = pair.mean(1)
        pair -= means[:, None]
        moments = [*means, *np.square(pair).mean(1), pair.prod(0).mean(0)]
        columns: Literal["label", "output"] = "label" if task == "classification" else "output"
        return cls(columns, plain, count, loss, np.array(moments))

    @classmethod
    def merged(cls, parts: Sequence["Tally"], weights: Floats | None = None) -> "Tally":
        """By default every sample counts the same. Otherwise `samples` is the effective number."""
        counts = np.array([part.samples for part in parts])
        shares = counts / counts.sum() if weights is None else weights / weights.sum()
        moments = np.zeros((len(parts), 5, max(part.moments.shape[1] for part in parts)))
        for own, part in zip(moments, parts, strict=True):
            own[:, : part.moments.shape[1]] = part.moments
        apart = moments[:, :2] - np.tensordot(shares, moments[:, :2], 1)
        moments[:, 2:4] += apart**2
        moments[:, 4] += apart.prod(1)
        return parts[0]._replace(
            samples=float(counts.sum() if weights is None else 1 / np.sum(shares**2 / counts)),
            loss=float(shares @ [part.loss for part in parts]),
            moments=np.tensordot(shares, moments, 1),
        )

    @property
    def labels(self) -> Floats:
        """Each column's mean label, which for a class is its share."""
        return self.moments[0]

    @property
    def predicted(self) -> Floats:
        return self.moments[1]

    @property
    def variances(self) -> Floats:
        """Of the labels."""
        return self.moments[2]

    @property
    def correlation(self) -> float:
        """Of the labels and the predictions; 0 if either is constant."""
        labels, predicted, covariance = self.moments[2:].sum(1).tolist()
        return float(covariance / np.sqrt(labels * predicted)) if labels * predicted > 0 else 0.0

    @property
    def constant_loss(self) -> float:
        """The `plain` loss of the best prediction that is the same for every sample."""
        if self.columns == "output":
            return float(self.variances.mean())
        shares = self.labels[self.labels > 0]
        return abs(float(shares @ np.log(shares)))


def by_split(splits: Sequence[str], tallies: Array) -> dict[str, dict[int, Tally]]:
    """From clients × splits. Nothing if the columns differ, as padding or masks may make them."""
    forms = {(x.columns, x.columns == "class" or len(x.labels)) for x in tallies.flat if x}
    found = ({k: tally for k, tally in enumerate(column) if tally} for column in tallies.T)
    if len(forms) != 1 or not all(tallies[:, 0]):
        return {}
    return {split: own for split, own in zip(splits, found, strict=True) if own}
