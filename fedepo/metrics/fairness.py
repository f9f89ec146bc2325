"""How well, and how evenly, a model serves its clients."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fedepo.metrics.base import LOSS
from fedepo.splits import SPLITS, VALIDATION

#: One client's figures, by split and then by name. None where a figure is not defined.
Figures = Mapping[str, Mapping[str, float | None]]
#: Whether higher is better, by name. Summaries always have these two, be they empty.
Directions = Mapping[str, bool]
ALWAYS: Directions = {LOSS: False, "accuracy": True}

#: The summaries of a figure over the clients: those in its own unit, then those of its spread.
LEVELS = ("worst_{}", "worst_10_percent_{}", "mean_{}")
SPREADS = ("{}_variance", "{}_gini", "{}_angle")


def summary_key(summary: str, name: str) -> str:
    """As "worst_balanced_accuracy", for one of `LEVELS` or `SPREADS`."""
    return summary.format(name.replace("-", "_"))


def fairness(
    clients: Sequence[Figures], directions: Directions
) -> dict[str, dict[str, float | None]]:
    """Every summary of every figure, by split. Each client that has a figure counts once."""
    validated = any(VALIDATION in client for client in clients)
    return {
        split: {
            summary_key(summary, name): value
            for name, higher in {**ALWAYS, **directions}.items()
            for summary, value in _summaries(
                [client.get(split, {}).get(name) for client in clients], higher
            ).items()
        }
        for split in SPLITS
        if validated or split != VALIDATION
    }


def worst_tenth(values: Sequence[float], higher_is_better: bool) -> float:
    """The mean of the worst tenth; up to ten values, the worst one."""
    ordered = sorted(values, reverse=not higher_is_better)
    return float(np.mean(ordered[: math.ceil(len(ordered) / 10)]))


def gini(values: Sequence[float]) -> float | None:
    """Half the mean absolute difference over the mean. Not defined for negative values."""
    ordered = np.sort(values)
    if ordered[0] < 0:
        return None
    ranks = 2 * np.arange(1, len(ordered) + 1) - len(ordered) - 1
    return float(ranks @ ordered / (len(ordered) * ordered.sum())) if ordered.any() else 0.0


def angle(values: Sequence[float]) -> float | None:
    """Between the values and the vector of ones, in radians. Not defined for negative values.

    Its cosine is the mean over the root mean square, but arccos loses half the digits near 0.
    """
    return None if min(values) < 0 else math.atan2(np.std(values), np.mean(values))


def _summaries(figures: Sequence[float | None], higher: bool) -> dict[str, float | None]:
    if not (values := [value for value in figures if value is not None]):
        return dict.fromkeys(LEVELS + SPREADS)
    with np.errstate(all="ignore"):  # a diverged run's losses may overflow
        worst = min(values) if higher else max(values)
        levels = worst, worst_tenth(values, higher), float(np.mean(values))
        spreads = float(np.var(values)), gini(values), angle(values)
    return dict(zip(LEVELS + SPREADS, (*levels, *spreads), strict=True))
