"""`compare.metric`: gives a problem that metric, and judges a grid's trials by it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fedepo.errors import InputError, suggest
from fedepo.metrics.base import LOSS
from fedepo.metrics.builtin import METRICS
from fedepo.metrics.fairness import worst_tenth
from fedepo.objectives.problem import Problem
from fedepo.runs.formats import directions_in, unit_in
from fedepo.splits import SPLITS, TRAIN, VALIDATION
from fedepo.studies.trial import Outcome


def metric_name(given: str, problem: Problem) -> str:
    """As the problem spells it, or else as fedepo does."""
    known = list(dict.fromkeys([LOSS, *(each.name for each in problem.clients.metrics), *METRICS]))
    for name in [given] if given in known[: 1 + len(problem.clients.metrics)] else known:
        if name.lower().replace("_", "-") == given.lower().replace("_", "-"):
            return name
    raise InputError(
        f'compare.metric: "{given}" is neither "loss", a built-in metric nor one of `metrics`. '
        + suggest(given, known)
    )


def with_metric(problem: Problem, name: str | None) -> Problem:
    """The problem, with a built-in metric that it lacks."""
    own = problem.clients.metrics
    if name in (None, LOSS, *(each.name for each in own)):
        return problem
    try:
        return problem.updated(metrics=[name, *own])
    except InputError as error:
        cause = str(error).removeprefix("metrics: ")
        raise InputError(f"compare.metric: {cause}") from None


class Judge(NamedTuple):
    """Of a grid's trials."""

    #: None for the weighted loss.
    metric: str | None
    higher_is_better: bool
    split: str
    unit: str

    @classmethod
    def of(cls, study: Mapping[str, Any]) -> "Judge":
        metric = study["scenario"]["compare"].get("metric")
        higher = directions_in(study).get(metric, False)
        return cls(metric, higher, VALIDATION if study["validation"] else TRAIN, unit_in(study))

    def score(self, outcome: Outcome) -> float | None:
        """In the metric's own unit, over the clients or groups for which it is defined."""
        if not outcome.finished:
            return None
        if self.metric is None and self.split == TRAIN:
            return outcome.worst_weighted_loss
        values = [
            value if self.metric else client.preference * value
            for client in outcome.of(self.unit)
            if (value := client.metrics.get(self.split, {}).get(self.metric or LOSS)) is not None
        ]
        if not (values and all(map(math.isfinite, values))):
            return None
        # Among many small clients the single worst is noise, which an untrained model wins.
        return worst_tenth(values, self.higher_is_better)

    def best(self, tried: Sequence[Outcome]) -> Outcome | None:
        scored = [outcome for outcome in tried if outcome.score is not None]
        pick = max if self.higher_is_better else min
        return pick(scored, key=lambda outcome: outcome.score or 0.0, default=None)

    def without_a_choice(self, tried: Sequence[Outcome]) -> Outcome:
        """Why no trial has a score."""
        for outcome in tried:
            if outcome.status in ("refused", "failed"):
                return Outcome(outcome.status, outcome.message)
        if self.metric not in (None, LOSS) and any(outcome.finished for outcome in tried):
            return Outcome(
                "unscored",
                f"{self.metric} is not defined on any {self.unit}'s {SPLITS[self.split]} rows, so "
                "its grid cannot be judged. Choose another compare.metric, or hold out more rows.",
            )
        return Outcome(
            "diverged",
            "No point of its grid gave a finite loss. Lower its range in [compare.search].",
        )
