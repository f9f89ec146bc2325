"""The reference rows of a comparison: the pooled model, and each client training alone.

Both are fits under `generalize`, which chooses their L2 term and last round on held-out rows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low
from typing import TYPE_CHECKING, cast

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.engine.job import Engine, Plan
from fedepo.engine.records import ClientResult
from fedepo.engine.result import Result
from fedepo.errors import InputError
from fedepo.metrics.base import LOSS
from fedepo.objectives.problem import Problem
from fedepo.splits import TEST, TRAIN
from fedepo.studies.trial import Key, Outcome, Trial, solved

if TYPE_CHECKING:
    from fedepo.objectives.neural.clients import TorchClients

POOLED, ALONE = REFERENCES = "pooled", "alone"


def check_references(problem: Problem, labels: Sequence[str]) -> None:
    if not problem.clients.has_rows:
        raise InputError(
            "compare.references needs clients with test rows, but these are functions. Remove it."
        )
    if not problem.clients.split_sizes(TEST).any():
        raise InputError(
            "compare.references needs test rows: on its own training rows, a client alone nearly "
            "always wins. Set data.test_fraction, or in Python give test."
        )
    for label in set(labels) & set(REFERENCES):
        raise InputError(f'"{label}" is the name of a reference row. Give the algorithm another.')


def reference_trial(key: Key) -> Trial:
    return Trial(key, EPOALPlus(), {}, _pooled if key.label == POOLED else _alone)


def _pooled(problem: Problem, algorithm: Algorithm, plan: Plan, engine: Engine) -> Outcome:
    result = _fit(problem, algorithm, plan, engine)
    outcome = Outcome(result.status, result.message)
    if not outcome.finished:
        return outcome
    return replace(
        outcome,
        message=f"It chose l2 = {_l2(result):g}, and took {result.rounds:,} rounds.",
        clients=_records(result.clients),
        groups=_records(result.groups or ()),
    )


def _alone(problem: Problem, algorithm: Algorithm, plan: Plan, engine: Engine) -> Outcome:
    clients: list[ClientResult] = []
    terms, rounds, statuses = [], [], set()
    for member, name in enumerate(problem.clients.names):
        result = _fit(_of_one(problem, member), algorithm, plan, engine)
        if result.status == "diverged":
            return Outcome(result.status, f'Client "{name}": {result.message}')
        clients += _records(result.clients)
        terms.append(_l2(result))
        rounds.append(result.rounds)
        statuses.add(result.status)
    return Outcome(
        "converged" if statuses == {"converged"} else "round-limit",
        f"In the median a client chose l2 = {median_low(terms):g}, and took "
        f"{median_low(rounds):,} rounds.",
        clients=clients,
    )


def _fit(problem: Problem, algorithm: Algorithm, plan: Plan, engine: Engine) -> Result:
    """Whoever holds the rows in one place samples no clients, and pays nothing for a round."""
    problem = replace(problem, l2=None).updated(
        preference=None, shrinkage=math.inf, generalize=True, fair_to="clients"
    )
    convex = problem.clients.with_l2(1.0).convexity > 0  # then exact losses reach the optimum
    rounds = max(plan.rounds, Plan.rounds)
    batch_size = None if convex else plan.batch_size
    plan = Plan(seed=plan.seed, rounds=rounds, batch_size=batch_size, evaluate_every=rounds)
    return solved(problem, algorithm, plan, engine)


def _of_one(problem: Problem, member: int) -> Problem:
    """A federation of this client, without the splits in which it has no rows."""
    one = cast("TorchClients", problem.clients).subset(np.array([member]))
    data = {split: rows for split, rows in one.data.items() if rows.sizes.any()}
    return replace(
        problem, clients=replace(one, data=data, ids=np.arange(1), groups=None, rates=())
    )


def _l2(result: Result) -> float:
    assert result.generalization is not None
    return float(next(x["l2"] for x in result.generalization["candidates"] if x["chosen"]))


def _records(fitted: Sequence[ClientResult]) -> list[ClientResult]:
    """Without the training loss, which includes another L2 term than the algorithms' does."""
    rows = sum(each.train_size for each in fitted)
    return [
        replace(
            each,
            train_loss=None,
            weight=each.train_size / rows,
            metrics={
                split: {**own, LOSS: None} if split == TRAIN else own
                for split, own in each.metrics.items()
            },
        )
        for each in fitted
    ]
