"""Means over seeds, and when one algorithm counts as behind another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: A smaller relative difference is a tie, however steady it is.
NEGLIGIBLE = 1e-3


class Estimate(NamedTuple):
    mean: float
    #: Half the width of the 95 % Student t interval; None for one seed.
    margin: float | None


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    count = len(values)
    if count == 1 or min(values) == max(values):
        return Estimate(float(values[0]), None if count == 1 else 0.0)
    with np.errstate(all="ignore"):  # the loss of a run that blew up may overflow when squared
        margin = stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(count)
        return Estimate(float(np.mean(values)), float(margin))


def exceeds(values: Sequence[float], others: Sequence[float]) -> bool:
    """Whether `values` are clearly the larger, seed by seed: on every one, or by a paired t-test.

    Pairing takes out what the seed does to both, such as an easier partition.
    """
    excess = np.subtract(values, others)
    least = NEGLIGIBLE * np.minimum(np.abs(values), np.abs(others))
    mean, margin = estimate(excess.tolist())
    steady = margin is not None and mean > max(margin, least.mean())
    return bool(steady or (excess > least).all())
