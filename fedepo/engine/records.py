"""The figures of each client and each group, as a result holds them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats, Indices
from fedepo.metrics.base import LOSS, Metric, Predictions
from fedepo.metrics.counted import Counted
from fedepo.metrics.fairness import Figures
from fedepo.objectives.clients import Clients
from fedepo.splits import TEST, TRAIN

#: What `GroupedWorker.group_scores` returns.
GroupScores = tuple[Floats, Sequence[tuple[str, int, Counted]]]


@dataclass(frozen=True)
class ClientResult:
    """A client or a group under the model that it uses. None means that a figure does not apply."""

    name: str
    train_size: int
    #: The unweighted J_k, with the L2 term. Test losses are without it.
    train_loss: float | None
    #: Its entry of `Result.dual`. If the other kind is optimised, the share that falls on its rows.
    weight: float
    preference: float
    train_accuracy: float | None
    test_loss: float | None
    test_accuracy: float | None
    #: "loss" and each metric, for each split in which it has rows: `metrics["test"]["auc"]`.
    metrics: Figures = field(default_factory=dict, hash=False)
    #: Whether the figures are those of personal models, and not of the returned global one.
    personal: bool = False


def group_figures(clients: Clients, scores: GroupScores | None) -> Floats:
    """Groups × splits × (the loss, the metrics, the rates). NaN where there is none."""
    metrics, count = _of_groups(clients), len(clients.groups.all_names) if clients.groups else 0
    figures = np.full((count, len(clients.splits), 1 + len(metrics)), np.nan)
    if scores is not None:
        sums, counted = scores
        with np.errstate(invalid="ignore"):
            figures[:, :, 0] = (sums[:, 0] / sums[:, 1]).T
        parts = defaultdict(list)
        for split, group, each in counted:
            parts[group, clients.splits.index(split)].append(each.expanded())
        for at, own in parts.items():
            predictions = Predictions.merged(own)
            figures[at][1:] = [metric.compute(predictions) for metric in metrics]
    return figures


def records(
    clients: Clients, setting: Setting, dual: Floats, scores: Floats, by_group: Floats
) -> tuple[list[ClientResult], list[ClientResult] | None]:
    """Those of the clients, and of the groups if there are any."""
    groups, own = clients.groups, (dual, setting.preference)
    if groups is None:
        return _records(clients, clients.metrics, clients.names, clients.sizes, *own, scores), None
    of_clients = of_groups = own
    if groups.optimised:
        of_clients = groups.cells @ (dual / groups.sizes), np.ones(len(scores))
    else:
        of_groups = groups.cells.T @ (dual / clients.sizes), np.ones(len(groups.names))
    unseen = 0, len(groups.unseen)
    sizes, weights = np.pad(groups.sizes, unseen), np.pad(of_groups[0], unseen)
    preference = np.pad(of_groups[1], unseen, constant_values=1)
    return (
        _records(clients, clients.metrics, clients.names, clients.sizes, *of_clients, scores),
        _records(
            clients, _of_groups(clients), groups.all_names, sizes, weights, preference, by_group
        ),
    )


def cells_of(clients: Clients) -> list[tuple[str, str, int]] | None:
    if clients.groups is None:
        return None
    table, names = clients.groups.cells.tocoo(), clients.groups.names
    entries = zip(table.row.tolist(), table.col.tolist(), table.data.tolist(), strict=True)
    return [(clients.names[client], names[group], count) for client, group, count in entries]


def _of_groups(clients: Clients) -> list[Metric]:
    return [*clients.metrics, *clients.rates]


def _records(
    clients: Clients,
    metrics: Sequence[Metric],
    names: Sequence[str],
    sizes: Indices,
    weights: Floats,
    preferences: Floats,
    scores: Floats,
) -> list[ClientResult]:
    keys, results = [LOSS, *(metric.name for metric in metrics)], []
    for name, size, weight, preference, own in zip(
        names, sizes.tolist(), weights.tolist(), preferences.tolist(), scores.tolist(), strict=True
    ):
        figures = {
            split: {key: None if math.isnan(x) else x for key, x in zip(keys, row, strict=True)}
            for split, row in zip(clients.splits, own, strict=True)
            if not all(map(math.isnan, row))
        }
        fields: dict[str, Any] = {
            f"{split}_{key}": figures.get(split, {}).get(key)
            for split in (TRAIN, TEST)
            for key in (LOSS, "accuracy")
        }
        results.append(
            ClientResult(
                name, size, weight=weight, preference=preference, metrics=figures, **fields
            )
        )
    return results
