"""Reads a study's records, and works out each algorithm's metrics and rank."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fedepo.metrics.base import LOSS
from fedepo.metrics.fairness import ALWAYS, LEVELS, Directions, fairness, summary_key
from fedepo.runs.formats import STUDY, directions_in, read_versioned, unit_in, units_in
from fedepo.runs.outputs import telling_bound
from fedepo.splits import SPLITS, TEST, TRAIN, VALIDATION
from fedepo.studies import records
from fedepo.studies.references import REFERENCES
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
    #: The columns in which more is better.
    maximised: frozenset[str]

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
        values = [value for each in self.metrics if (value := each.get(metric)) is not None]
        return values if len(values) == len(self.metrics) else []

    def estimate(self, metric: str) -> Estimate | None:
        return estimate(values) if (values := self.values(metric)) else None

    def mean(self, metric: str) -> float:
        return float(np.mean(self.values(metric)))

    def sign(self, metric: str) -> int:
        """The factor that makes less better."""
        return -1 if metric in self.maximised else 1

    def is_behind(self, other: "Row", metric: str) -> bool:
        sign = self.sign(metric)
        mine, theirs = ([sign * value for value in row.values(metric)] for row in (self, other))
        return exceeds(mine, theirs)


@dataclass(frozen=True)
class Leaderboard:
    """A study's results, best first."""

    #: The content of `study.json`.
    study: Mapping[str, Any]
    rows: Sequence[Row]
    #: By seed: the best lower bound that any run certified, and the target.
    bounds: Sequence[float | None]
    targets: Sequence[float | None]
    #: The pooled model and the clients alone, if asked for. Nothing ranks them.
    references: Sequence[Row] = ()

    def is_reference(self, row: Row) -> bool:
        return any(row is each for each in self.references)

    @cached_property
    def columns(self) -> list[str]:
        """The name of every figure that a run may have."""
        widest = max(
            (each for row in (*self.rows, *self.references) for each in row.metrics), key=len
        )
        return list(widest)

    @property
    def unit(self) -> str:
        """Whose figures tune and rank: "client" or "group"."""
        return unit_in(self.study)

    @property
    def units(self) -> list[str]:
        """Those that have figures, `unit` first."""
        return units_in(self.study)

    @property
    def generalizes(self) -> bool:
        """If so, each run has its own training objective, and they share no bound or target."""
        return bool(self.study["scenario"].get("generalize"))

    @cached_property
    def ranked_by(self) -> tuple[str, str] | None:
        """The metric and the split whose worst tenth ranks the rows; None for the objective."""
        asked = self.study["scenario"]["compare"].get("metric")
        for name in filter(None, [asked, LOSS if self.generalizes else None]):
            for split in (TEST, VALIDATION, TRAIN):
                if self.ranking(self._worst_tenth(name, split)):
                    return name, split
        return None

    @property
    def criterion(self) -> str:
        """The column that ranks the rows."""
        return OBJECTIVE if self.ranked_by is None else self._worst_tenth(*self.ranked_by)

    def ranking(self, metric: str | None = None) -> list[Row]:
        """The rows that have this column, by default the `criterion`, best first."""
        column = metric or self.criterion
        having = [row for row in self.rows if row.values(column)]
        return sorted(having, key=lambda row: row.sign(column) * row.mean(column))

    def leaders(self, metric: str | None = None) -> list[Row]:
        """The best row, and those that tie with it."""
        ranking = self.ranking(metric)
        return [row for row in ranking if not row.is_behind(ranking[0], metric or self.criterion)]

    def _worst_tenth(self, name: str, split: str) -> str:
        return column_name(self.unit, split, summary_key("worst_10_percent_{}", name))


def read_leaderboard(folder: Path) -> Leaderboard:
    study = read_versioned(folder / STUDY)
    seeds, comparison = study["seeds"], study["scenario"]["compare"]
    outcomes = {
        label: [records.load(folder, Key(label, seed)) or _NOT_RUN for seed in seeds]
        for label in study["algorithms"]
    }
    bounds: list[float | None] = []
    targets: list[float | None] = []
    for runs in zip(*outcomes.values(), strict=True):
        finished = [run for run in runs if run.finished]
        losses = [r.worst_weighted_loss for r in finished if r.worst_weighted_loss is not None]
        proved = [run.lower_bound for run in finished if run.lower_bound is not None]
        shared = not study["scenario"].get("generalize")
        best = min(losses, default=None) if shared else None
        bounds.append(telling_bound(max(proved, default=None), best))
        targets.append(_target(best, comparison) if shared else None)
    rows, directions = [], directions_in(study)
    for label, own in outcomes.items():
        keys = dict.fromkeys(key for seed in seeds for key in records.grid_keys(study, label, seed))
        grid = {key: outcome for key in keys if (outcome := records.load(folder, key))}
        metrics = [_metrics(*each, study) for each in zip(own, bounds, targets, strict=True)]
        rows.append(Row(label, own, metrics, grid, _maximised(directions)))
    references = []
    for label in REFERENCES if comparison.get("references") else ():
        own = [records.load(folder, Key(label, seed)) or _NOT_RUN for seed in seeds]
        metrics = [_metrics(run, None, None, study) for run in own]
        references.append(Row(label, own, metrics, {}, _maximised(directions)))
    board = Leaderboard(study, rows, bounds, targets, references)
    ranking = board.ranking()
    unranked = [row for row in rows if not row.values(board.criterion)]
    return replace(board, rows=[*ranking, *unranked])


def column_name(unit: str, split: str, summary: str) -> str:
    """As "test_worst_auc" over the clients, and "group_test_worst_auc" over the groups."""
    return f"{'group_' * (unit == 'group')}{split}_{summary}"


def _maximised(directions: Directions) -> frozenset[str]:
    """A spread is better the smaller it is, whatever it is the spread of."""
    return frozenset(
        column_name(unit, split, summary_key(level, name))
        for unit in ("client", "group")
        for name, higher in {**ALWAYS, **directions}.items()
        for split in SPLITS
        for level in LEVELS
        if higher
    )


def _target(best: float | None, comparison: Mapping[str, Any]) -> float | None:
    if "target_loss" in comparison or best is None:
        return comparison.get("target_loss")
    return best + comparison.get("target_gap", DEFAULT_TARGET_GAP) * abs(best)


def _metrics(
    run: Outcome, bound: float | None, target: float | None, study: Mapping[str, Any]
) -> dict[str, float | None]:
    figures = {
        column_name(unit, split, key): value
        for unit in units_in(study)
        for split, own in fairness([x.metrics for x in run.of(unit)], directions_in(study)).items()
        for key, value in own.items()
    }
    columns = [OBJECTIVE, "gap", *figures, *(f"{cost}_to_target" for cost in COSTS), *COSTS]
    metrics: dict[str, float | None] = dict.fromkeys(columns)
    if not run.finished:
        return metrics
    metrics |= {OBJECTIVE: run.worst_weighted_loss, **figures}
    if run.worst_weighted_loss is None:  # a reference, which has neither the objective nor costs
        return _finite(metrics)
    if bound is not None:
        metrics["gap"] = max(0.0, run.worst_weighted_loss - bound)
    history = run.history
    losses = history[OBJECTIVE]
    losses[-1:] = run.worst_weighted_loss  # scored anew at the end, which may round differently
    within = losses <= (math.nan if target is None else target)
    reached = np.flatnonzero((history["exact"] == 1) & within)
    for cost, column in COSTS.items():
        metrics[cost] = history[-1][column] if history else 0
        if len(reached):
            metrics[f"{cost}_to_target"] = history[int(reached[0])][column]
    return _finite(metrics)


def _finite(metrics: Mapping[str, float | None]) -> dict[str, float | None]:
    return {name: x if x is not None and math.isfinite(x) else None for name, x in metrics.items()}
