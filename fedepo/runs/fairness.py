"""How well, and how evenly, a model serves its clients."""

import math
from collections.abc import Sequence

import numpy as np

from fedepo.engine.result import ClientResult

METRICS = (
    "worst_loss",
    "mean_loss",
    "loss_variance",
    "loss_gini",
    "worst_accuracy",
    "worst_10_percent_accuracy",
    "mean_accuracy",
    "accuracy_variance",
    "accuracy_gini",
)


def fairness(clients: Sequence[ClientResult]) -> dict[str, dict[str, float | None]]:
    """`METRICS` for "train" and for "test". Each client that has a figure counts once."""
    return {
        "train": _metrics([c.train_loss for c in clients], [c.train_accuracy for c in clients]),
        "test": _metrics([c.test_loss for c in clients], [c.test_accuracy for c in clients]),
    }


def gini(values: Sequence[float]) -> float | None:
    """Half the mean absolute difference over the mean. Not defined for negative values."""
    ordered = np.sort(values)
    if ordered[0] < 0:
        return None
    ranks = 2 * np.arange(1, len(ordered) + 1) - len(ordered) - 1
    return float(ranks @ ordered / (len(ordered) * ordered.sum())) if ordered.any() else 0.0


def _metrics(
    all_losses: Sequence[float | None], all_accuracies: Sequence[float | None]
) -> dict[str, float | None]:
    metrics: dict[str, float | None] = dict.fromkeys(METRICS)
    with np.errstate(all="ignore"):  # a diverged run's losses may overflow
        if losses := [loss for loss in all_losses if loss is not None]:
            metrics["worst_loss"] = max(losses)
            metrics["mean_loss"] = float(np.mean(losses))
            metrics["loss_variance"] = float(np.var(losses))
            metrics["loss_gini"] = gini(losses)
    if accuracies := sorted(accuracy for accuracy in all_accuracies if accuracy is not None):
        tenth = accuracies[: math.ceil(len(accuracies) / 10)]
        metrics["worst_accuracy"] = accuracies[0]
        metrics["worst_10_percent_accuracy"] = float(np.mean(tenth))
        metrics["mean_accuracy"] = float(np.mean(accuracies))
        metrics["accuracy_variance"] = float(np.var(accuracies))
        metrics["accuracy_gini"] = gini(accuracies)
    return metrics
