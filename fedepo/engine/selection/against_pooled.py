"""Was it worth it? Sets the chosen model against the pooled one, on rows that neither has seen.

All comes from `Worker.loss_moments`: for each client and each half of its rows, Σ z zᵀ with
z = (1, ℓ_chosen, ℓ_pooled).
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedepo.algorithms.simplex import worst_weights
from fedepo.arrays import Floats

_RESAMPLES, _MOST_DRAWS = 2000, 10**6
_NEGLIGIBLE = 1e-3
_ONE_SIDED = 1.645  # standard errors, for 5 %
_DIFFERENCE = np.array([1.0, -1.0])


def standard_error(moments: Floats, weights: Floats) -> float:
    """Of Σ weights_k (the one model's mean loss − the other's)."""
    moments = moments.sum(1)
    seen = moments[:, 0, 0] > 0
    variances = _DIFFERENCE @ _estimates(moments[seen])[1] @ _DIFFERENCE
    return math.sqrt(max(0.0, weights[seen] ** 2 @ variances))


def excess_on_the_worst(moments: Floats, preference: Floats, model: int, share: float) -> float:
    """By how many standard errors the first model is worse for the worst share under `model`.

    Among many small clients the worst are partly the unluckiest, which favours any model whose
    rows vary less. So each half of the rows picks the clients that the other half measures.
    """
    both = (moments[:, :, 0, 0] > 0).all(1)
    if not both.any():
        return 0.0
    moments, preference = moments[both], preference[both]
    counts, whole = moments[:, :, 0, 0], moments.sum(1)
    means = moments[:, :, 0, 1:] / counts[..., None]
    spreads = _DIFFERENCE @ _estimates(whole)[1] @ _DIFFERENCE * whole[:, 0, 0]
    picked = worst_weights(preference * means[:, ::-1, model].T, 1 / math.ceil(share * both.sum()))
    weights = (preference * picked).T
    variance = float(np.sum(weights**2 * spreads[:, None] / counts))
    return float(np.sum(weights * (means @ _DIFFERENCE)) / math.sqrt(max(variance, 1e-300)))


def contrast(moments: Floats, names: Sequence[str], preference: Floats) -> dict[str, Any]:
    """As JSON data. An interval is NaN where the loss gives no value for each row."""
    from scipy.special import stdtrit

    halves, moments = moments, moments.sum(1)
    seen = np.flatnonzero(moments[:, 0, 0] > 0)
    counts, (means, covariances) = moments[seen, 0, 0], _estimates(moments[seen])
    spreads = [covariances[:, 0, 0], covariances[:, 1, 1], _DIFFERENCE @ covariances @ _DIFFERENCE]
    margins = stdtrit(counts - 1, 0.975)[:, None] * np.sqrt(np.column_stack(spreads).clip(min=0))
    keys = "fair", "pooled", "fair_ci95", "pooled_ci95", "difference_ci95"
    clients = [
        {"name": names[k], "rows": int(count)} | dict(zip(keys, figures, strict=True))
        for k, count, figures in zip(
            seen.tolist(), counts, np.hstack([means, margins]).tolist(), strict=True
        )
    ]

    def worst_tenth(losses: Floats) -> Floats:
        ordered = np.sort(preference[seen, None] * losses, axis=-2)
        return np.asarray(ordered[..., -math.ceil(len(seen) / 10) :, :].mean(-2))

    def all_rows(losses: Floats) -> Floats:
        return np.asarray(counts @ losses / counts.sum())

    resampled = _resampled(means, covariances, counts)
    changes = {}
    for key, statistic in (("worst_clients", worst_tenth), ("all_rows", all_rows)):
        fair, pooled = statistic(means).tolist()
        low, high = np.quantile(statistic(resampled) @ _DIFFERENCE, [0.025, 0.975]).tolist()
        changes[key] = {
            "fair": fair,
            "pooled": pooled,
            "difference_low": low,
            "difference_high": high,
        }
    worst, better = changes["worst_clients"], None
    least = _NEGLIGIBLE * abs(worst["pooled"])
    for name, sign, end in (("fair", -1, "difference_high"), ("pooled", 1, "difference_low")):
        beaten = int(name == "fair")
        confirmed = sign * excess_on_the_worst(halves, preference, beaten, 0.1) > _ONE_SIDED
        if sign * worst[end] > 0 and abs(worst["fair"] - worst["pooled"]) > least and confirmed:
            better = name
    return changes | {"better": better, "clients": clients}


def verdict(found: dict[str, Any], rows: str, weighted: bool = False, unit: str = "client") -> str:
    """The answer in words."""
    worst, everyone = found["worst_clients"], found["all_rows"]
    if not (math.isfinite(worst["fair"]) and math.isfinite(worst["pooled"])):
        return f"On the {rows} a loss is not finite, so it cannot be set against the pooled model."
    whose = f"worst {unit}'s" if len(found["clients"]) <= 10 else "worst tenth's"
    whose += " weighted" * weighted
    if math.isnan(worst["difference_low"]):
        judgement = "This loss gives no value for each row, so the noise is not known."
    elif found["better"] == "fair":
        judgement = "The gain is larger than the noise."
    elif found["better"] == "pooled":
        judgement = "The pooled model is better, by more than the noise."
    else:
        what = "gain" if worst["fair"] < worst["pooled"] else "difference"
        judgement = f"The {what} is within the noise: these rows do not show that it is worth it."
    return (
        f"On the {rows}, the {whose} loss is {worst['fair']:.4g}, against {worst['pooled']:.4g} "
        f"under the pooled model{_change(worst)}; the loss of all rows is {everyone['fair']:.4g}, "
        f"against {everyone['pooled']:.4g}{_change(everyone)}. {judgement}"
    )


def _change(figures: dict[str, float]) -> str:
    if not 0 < figures["fair"] < 10 * figures["pooled"]:
        return ""
    return f" ({100 * (figures['fair'] / figures['pooled'] - 1):+.1f} %)"


def _estimates(moments: Floats) -> tuple[Floats, Floats]:
    """Each client's two mean losses, and their covariance. One row borrows everybody's spread."""

    def of_rows(sums: Floats) -> tuple[Floats, Floats]:
        counts = sums[..., :1, :1]
        means = sums[..., 1:, :1] / counts
        return means[..., 0], (sums[..., 1:, 1:] - counts * means * means.mT) / (counts - 1)

    with np.errstate(all="ignore"):
        (means, spreads), usual = of_rows(moments), of_rows(moments.sum(0))[1]
        counts = moments[:, :1, :1]
        return means, np.where(counts > 1, spreads, usual) / counts


def _resampled(means: Floats, covariances: Floats, counts: Floats) -> Floats:
    """Every client's pair of means, drawn from Student's distribution: a few rows say little."""
    if not np.isfinite(covariances).all():
        return np.full((1, *means.shape), np.nan)
    values, vectors = np.linalg.eigh(covariances)
    rng, freedom = np.random.default_rng(0), np.maximum(counts - 1, 1)
    count = int(np.clip(_MOST_DRAWS // len(means), 100, _RESAMPLES))
    noise = rng.standard_normal((count, *means.shape))
    noise *= np.sqrt(freedom / rng.chisquare(freedom, noise.shape[:2]))[..., None]
    return np.asarray(means + np.matvec(vectors, noise * np.sqrt(values.clip(min=0))))
