"""Chooses for a small linear model, whose every candidate can be fitted on every fold."""

import dataclasses
import math
from functools import cache

import numpy as np

from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.arrays import Floats, Indices
from fedepo.engine.driver import Driver
from fedepo.engine.job import Plan, make_job
from fedepo.engine.selection.against_pooled import excess_on_the_worst, standard_error
from fedepo.engine.selection.candidates import (
    EQUAL_WEIGHTS,
    MIN_MAX,
    POOLED,
    WORST_QUARTER,
    Candidate,
    Objective,
    Search,
    Selection,
)
from fedepo.engine.selection.newton import MOST_ROUNDS, NewtonPath, Path
from fedepo.objectives.linear import LinearForm
from fedepo.splits import ALL_ROWS, FOLDS

#: For standardised features.
_L2_TERMS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
_LEAST_L2 = 1e-9  # keeps a Hessian invertible where the user asks for no L2 term
#: From cautious to bold: the maximum fits one client's luck, and the worst half averages it out.
#: The best of tier t is taken if it beats the choice so far by t standard errors.
_TIERS = (
    (POOLED,),
    (EQUAL_WEIGHTS, Objective(300, 0.5), Objective(100, 0.5), Objective(30, 0.5)),
    (Objective(0, 0.5), MIN_MAX),
)
#: For each fit, a pass costs rows × P², and the server factors P² numbers and holds clients × P.
_MOST_PRODUCTS, _MOST_PARAMETERS, _MOST_GRADIENT_NUMBERS = 3e8, 300, 1e5


def cheap_form(search: Search) -> LinearForm | None:
    """None unless the search is quick, and finds the optima that the run's own algorithm would."""
    clients = search.problem.clients
    if not (isinstance(search.algorithm, EPOALPlus) and make_job(*search).setting.exact):
        return None
    rows = clients.sizes.sum() + search.validated * search.first_fold.sum()
    count = len(search.problem.objectives.names)
    largest = min(math.sqrt(_MOST_PRODUCTS / rows), _MOST_GRADIENT_NUMBERS / count)
    return clients.linear_form(most_parameters=min(int(largest), _MOST_PARAMETERS))


def cross_validate(search: Search, form: LinearForm, driver: Driver) -> Selection:
    problem, sizes = search.problem, search.problem.objectives.sizes
    tiers = [list(dict.fromkeys(map(search.objective, tier))) for tier in _TIERS]
    objectives = [POOLED, search.given] if search.given else [o for tier in tiers for o in tier]
    objectives = list(dict.fromkeys(objectives))
    factor = 2.0 if form.halved else 1.0
    terms = [factor * l2 for l2 in _L2_TERMS] if problem.l2 is None else [problem.l2]
    folds = [0] if search.validated else list(range(FOLDS))
    left_out = folds if search.validated else [*folds, ALL_ROWS]

    solver = NewtonPath(
        form,
        _path(objectives, sizes),
        np.repeat(np.maximum(terms, _LEAST_L2) / factor, len(left_out)),
        np.tile(left_out, len(terms)),
    )
    plan = Plan(seed=search.plan.seed, rounds=MOST_ROUNDS * len(objectives))
    job = search._replace(algorithm=solver, plan=plan).job(Candidate(MIN_MAX, 0.0), holds_out=False)
    run = driver.stage("cross-validation", dataclasses.replace(job, verify_start=False))
    shape = len(objectives) * len(terms), len(left_out), -1
    models, sums = (each.reshape(shape) for each in run.snapshot.state.solutions)
    sums = sums[:, : len(folds)]

    counts, preference = search.all_folds, job.setting.preference
    grid = [Candidate(objective, l2) for objective in objectives for l2 in terms]
    candidates = [
        WORST_QUARTER.of(each, own.sum(0), counts, preference)
        for each, own in zip(grid, sums, strict=True)
    ]

    def best(among: list[Objective]) -> int:
        own = [index for index, each in enumerate(candidates) if each.objective in among]
        return min(own, key=lambda index: candidates[index].score)

    @cache
    def moments(one: int, other: int) -> Floats:
        return np.sum(
            [
                driver.ask("loss_moments", [form.model(models[k, f]) for k in (one, other)], f)
                for f in folds
            ],
            axis=0,
        )

    def error(bolder: int, safer: int) -> float:
        """The standard error of the difference between two scores."""
        seen = counts > 0
        weighted = preference[seen] * sums[bolder].sum(0)[seen] / counts[seen]
        weights = np.zeros(len(counts))
        weights[seen] = WORST_QUARTER.weights(weighted, counts[seen]) * preference[seen]
        return standard_error(moments(bolder, safer), weights)

    # The baseline is what an ordinary cross-validation would choose.
    pooled = min(range(len(terms)), key=lambda index: candidates[index].overall_loss)
    chosen, reason = pooled, "no other objective beat it by more than the noise"
    for errors, tier in () if search.given else enumerate(tiers):
        bolder = best(tier)
        lead = candidates[chosen].score - candidates[bolder].score
        if not (lead > 0 and lead > errors * error(bolder, chosen)):
            continue
        # A model can also lower the score by timid predictions alone, which serve nobody.
        # A pooled model has no other way to look fairer, so it gets no benefit of the doubt.
        if excess_on_the_worst(moments(bolder, pooled), preference, model=1, share=0.25) <= min(
            errors, 1
        ):
            chosen, gain = bolder, 1 - candidates[bolder].score / candidates[pooled].score
            reason = (
                f"its score is {100 * gain:.1f} % below the pooled model's" if errors else reason
            )
    if search.given and search.given != POOLED:
        chosen, reason = best([search.given]), "it has the lowest score"
    elif search.given:
        reason = "it has the lowest loss"
    method = f"{FOLDS}-fold cross-validation inside each client"
    return Selection(
        tuple(candidates),
        chosen,
        pooled,
        method="the validation rows" if search.validated else method,
        reason=reason,
        w0=form.model(models[chosen, -1]),
        pooled_w=form.model(models[pooled, -1]),
        moments=moments(chosen, pooled),
    )


def _path(objectives: list[Objective], sizes: Indices) -> Path:
    own, shares = map(np.array, zip(*(each.cells(sizes) for each in objectives), strict=True))
    # The interior-point method needs room: a cap above 1 / K, and above 1 for the maximum.
    worst = np.minimum([each.worst_share or 0 for each in objectives], 1 - 1e-9) * len(sizes)
    return Path(own, shares, 1 / np.maximum(worst, 0.5))
