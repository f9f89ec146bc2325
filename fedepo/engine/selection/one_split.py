"""Chooses for a model that is dear to fit: a few candidates, each stopped early on one split."""

import dataclasses
import math
from typing import NamedTuple

from fedepo.arrays import Floats
from fedepo.engine.driver import Driver
from fedepo.engine.job import make_job
from fedepo.engine.selection.candidates import (
    EQUAL_WEIGHTS,
    MIN_MAX,
    POOLED,
    WORST_QUARTER,
    WORST_TENTH,
    Candidate,
    Objective,
    Score,
    Search,
    Selection,
)
from fedepo.engine.selection.early_stopping import EarlyStopping, StoppingState
from fedepo.splits import TEST

#: A candidate whose last score is within this share of its best has not begun to overfit.
_FLAT = 0.2


class _Rule(NamedTuple):
    #: The objective on which the L2 term is chosen, and the share by which another must beat it.
    first: Objective
    margin: float
    score: Score


#: A network memorises its small clients, and then only min-max under an L2 term attends to them.
#: With so few held-out rows, a small lead of another objective is noise.
_NETWORKS = _Rule(MIN_MAX, 0.1, WORST_TENTH)
_CONVEX = _Rule(Objective(100, 0.5), 0.0, WORST_QUARTER)


def _network_rule(search: Search) -> _Rule:
    """Min-max rests on a few clients, and learns little in a round that misses them. So where
    clients are sampled, each counts for about half, and the worst quarter shares the weight."""
    if not make_job(*search).setting.partial:
        return _NETWORKS
    typical_size = round(float(search.problem.objectives.sizes.mean()))
    return _NETWORKS._replace(first=Objective(typical_size, 0.25))


def _first_l2_exponent(rows: int) -> int:
    """An L2 term is a prior, whose weight against the mean loss falls as 1 / rows."""
    return min(-2, round(math.log10(50 / rows)))


class _Trial(NamedTuple):
    state: StoppingState
    rounds: int
    last_w: Floats

    @property
    def flat(self) -> bool:
        """If so, the L2 term does the regularising, and more rows help. If not, the best round
        is sharp, and would be another on other rows."""
        best = self.state.best.score
        return self.state.latest <= best + _FLAT * abs(best)

    @property
    def w(self) -> Floats:
        """The model that stands for what would be returned."""
        return self.last_w if self.flat else self.state.best_w


def validate(search: Search, driver: Driver) -> Selection:
    """With the final fit, it takes at most five times the round limit."""
    problem, limit = search.problem, search.plan.rounds
    convex = problem.clients.with_l2(1.0).convexity > 0
    rule = _CONVEX if convex else _network_rule(search)
    first = search.given or search.objective(rule.first)
    quiet = search._replace(plan=dataclasses.replace(search.plan, evaluate_every=limit))
    trials: list[_Trial] = []

    def attempt(objective: Objective, l2: float) -> None:
        candidate = Candidate(objective, l2)
        job = quiet.job(candidate, holds_out=True)
        # A convex model is run to its optimum, where it has a certificate.
        watched = EarlyStopping(job.algorithm, candidate, rule.score, stops=not convex)
        run = driver.stage(
            f"{objective.name} l2 {l2:g}", dataclasses.replace(job, algorithm=watched)
        )
        number, state, *_ = run.snapshot
        trials.append(_Trial(state, number, watched.answer(state).w))

    def spent() -> float:
        return sum(trial.rounds for trial in trials) / limit

    def leader() -> int:
        def handicapped(index: int) -> float:
            objective, _, score, *_ = trials[index].state.best
            if objective == first:
                return score
            return math.inf if search.given else score + rule.margin * abs(score)

        return min(range(len(trials)), key=handicapped)

    if problem.l2 is None:
        start = -2 if convex else _first_l2_exponent(int(problem.objectives.sizes.sum()))
        attempt(first, 10.0**start)
        attempt(first, 10.0 ** (start - 1))
        for step in (1, 2) if leader() == 0 else (-2,):
            if spent() <= 1 and (step < 2 or leader() == 2):
                attempt(first, 10.0 ** (start + step))
    else:
        attempt(first, problem.l2)
    pooled = leader()
    l2 = trials[pooled].state.best.l2
    if first != POOLED:
        attempt(POOLED, l2)
        pooled = len(trials) - 1
    if not search.given:
        attempt(EQUAL_WEIGHTS, l2)

    chosen = leader()
    winner, reference = trials[chosen], trials[pooled]
    moments = driver.ask("loss_moments", [winner.w, reference.w], 0)
    pooled_w: Floats | None = reference.w
    if reference.flat and not search.validated:
        # To meet the returned model on the test rows, it needs as many rows as that has had.
        pooled_w, affordable = None, spent() + (winner.rounds + reference.rounds) / limit <= 4
        if affordable and chosen != pooled and problem.objectives.split_sizes(TEST).any():
            job = quiet.job(reference.state.best, holds_out=False)
            job = dataclasses.replace(job, last_round=reference.rounds)
            pooled_w = job.algorithm.answer(driver.stage("pooled refit", job).snapshot.state).w
    candidates = tuple(trial.state.best for trial in trials)
    lowest = candidates[chosen].score == min(each.score for each in candidates)
    unclear = f"no other objective beat it by {100 * rule.margin:g} %"
    # One that was still improving at the limit goes on, if a resumed run has more rounds.
    last_round = winner.rounds if winner.state.stopped and not convex else None
    return Selection(
        candidates,
        chosen,
        pooled,
        method="the validation rows" if search.validated else "a fifth of each client's rows",
        reason="it has the lowest score" if lowest or search.given else unclear,
        w0=problem.w0,
        last_round=last_round if winner.flat else winner.state.best.round,
        holds_out=not winner.flat,
        pooled_w=pooled_w,
        moments=moments,
    )
