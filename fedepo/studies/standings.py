"""Reads a study's records, and works out each algorithm's metrics and rank."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fedepo.runs.fairness import METRICS, fairness
from fedepo.runs.outputs import read_versioned, telling_bound
from fedepo.studies import records
from fedepo.studies.statistics import Estimate, estimate, exceeds
from fedepo.studies.trial import Key, Outcome

OBJECTIVE = "worst_weighted_loss"
#: The history's column for each cost.
COSTS = {
    "rounds": "round",
    "gradient_steps": "gradient_steps",
    "bytes": "bytes",
    "seconds": "seconds",
}
COLUMNS = (
    OBJECTIVE,
    "gap",
    *(f"{split}_{metric}" for split in ("train", "test") for metric in METRICS),
    *(f"{cost}_to_target" for cost in COSTS),
    *COSTS,
)
DEFAULT_TARGET_GAP = 0.01
_NOT_RUN = Outcome("unfinished", "It has not run yet. Continue the comparison with --resume.")


@dataclass(frozen=True)
class Row:
    """One algorithm. Its sequences follow the study's seeds."""

    label: str
    outcomes: Sequence[Outcome]
    metrics: Sequence[Mapping[str, float | None]]
    #: The grid's trials that have a record.
    grid: Mapping[Key, Outcome]

    @property
    def setbacks(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if not outcome.finished]

    @property
    def status(self) -> str:
        if not self.setbacks:
            return "finished"
        status, seeds = self.setbacks[0].status, len(self.outcomes)
        count = sum(outcome.status == status for outcome in self.outcomes)
        return status if count == seeds else f"{status} on {count} of {seeds} seeds"

    def values(self, metric: str) -> list[float]:
        """Empty unless every seed has one: a mean over the lucky seeds would flatter."""
        values = [value for each in self.metrics if (value := each[metric]) is not None]
        return values if len(values) == len(self.metrics) else []

    def estimate(self, metric: str) -> Estimate | None:
        return estimate(values) if (values := self.values(metric)) else None

    def mean(self, metric: str) -> float:
        return float(np.mean(self.values(metric)))

    def is_behind(self, other: "Row", metric: str) -> bool:
        sign = _sign(metric)
        mine, theirs = ([sign * value for value in row.values(metric)] for row in (self, other))
        return exceeds(mine, theirs)


@dataclass(frozen=True)
class Standings:
    """A study's results, best first by the worst weighted training loss."""

    #: The content of `study.json`.
    study: Mapping[str, Any]
    rows: Sequence[Row]
    #: By seed: the best lower bound that any run certified, and the target.
    bounds: Sequence[float | None]
    targets: Sequence[float | None]

    def ranking(self, metric: str = OBJECTIVE) -> list[Row]:
        """The rows that have this metric, best first."""
        having = [row for row in self.rows if row.values(metric)]
        return sorted(having, key=lambda row: _sign(metric) * row.mean(metric))

    def leaders(self, metric: str = OBJECTIVE) -> list[Row]:
        """The best row, and those that tie with it."""
        ranking = self.ranking(metric)
        return [row for row in ranking if not row.is_behind(ranking[0], metric)]


def read_standings(folder: Path) -> Standings:
    study = read_versioned(folder / records.STUDY)
    seeds, comparison = study["seeds"], study["scenario"]["compare"]
    outcomes = {
        label: [records.load(folder, Key(label, seed)) or _NOT_RUN for seed in seeds]
        for label in study["algorithms"]
    }
    bounds, targets = [], []
    for runs in zip(*outcomes.values(), strict=True):
        finished = [run for run in runs if run.finished]
        losses = [r.worst_weighted_loss for r in finished if r.worst_weighted_loss is not None]
        proved = [run.lower_bound for run in finished if run.lower_bound is not None]
        best = min(losses, default=None)
        bounds.append(telling_bound(max(proved, default=None), best))
        targets.append(_target(best, comparison))
    rows = []
    for label, own in outcomes.items():
        keys = dict.fromkeys(key for seed in seeds for key in records.grid_keys(study, label, seed))
        grid = {key: outcome for key in keys if (outcome := records.load(folder, key))}
        rows.append(Row(label, own, list(map(_metrics, own, bounds, targets)), grid))
    rows.sort(key=lambda row: row.mean(OBJECTIVE) if row.values(OBJECTIVE) else math.inf)
    return Standings(study, rows, bounds, targets)


def _sign(metric: str) -> int:
    return -1 if metric.endswith("accuracy") else 1


def _target(best: float | None, comparison: Mapping[str, Any]) -> float | None:
    if "target_loss" in comparison or best is None:
        return comparison.get("target_loss")
    return best + comparison.get("target_gap", DEFAULT_TARGET_GAP) * abs(best)


def _metrics(run: Outcome, bound: float | None, target: float | None) -> dict[str, float | None]:
    metrics: dict[str, float | None] = dict.fromkeys(COLUMNS)
    if not run.finished or run.worst_weighted_loss is None or target is None:
        return metrics
    metrics[OBJECTIVE] = run.worst_weighted_loss
    if bound is not None:
        metrics["gap"] = max(0.0, run.worst_weighted_loss - bound)
    for split, figures in fairness(run.clients).items():
        metrics |= {f"{split}_{name}": value for name, value in figures.items()}
    history = run.history
    losses = history[OBJECTIVE]
    losses[-1] = run.worst_weighted_loss  # scored anew at the end, which may round differently
    reached = np.flatnonzero((history["exact"] == 1) & (losses <= target))
    for cost, column in COSTS.items():
        metrics[cost] = history[-1][column]
        if len(reached):
            metrics[f"{cost}_to_target"] = history[int(reached[0])][column]
    return {name: x if x is not None and math.isfinite(x) else None for name, x in metrics.items()}
