"""What `generalize` chooses between, and the record of its choice."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.simplex import worst_weights
from fedepo.arrays import Floats, Indices
from fedepo.engine.job import Job, Plan, make_job
from fedepo.metrics.fairness import worst_tenth
from fedepo.objectives.cells import CellMap
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Variant
from fedepo.splits import VALIDATION


class Objective(NamedTuple):
    """The mean of the worst share of the shrunk losses; by default their maximum."""

    shrinkage: float = 0.0
    worst_share: float | None = None
    #: Whether, in place of all that, every client counts the same.
    equal_weights: bool = False

    @property
    def name(self) -> str:
        if self.equal_weights:
            return "equal weights"
        if self.shrinkage == math.inf:
            return "pooled"
        parts = [f"shrinkage {self.shrinkage:g}"] if self.shrinkage else []
        if self.worst_share is not None:
            parts.append(f"worst {100 * self.worst_share:g} %")
        return ", ".join(parts) or "min-max"

    def cells(self, sizes: Indices) -> CellMap:
        if self.equal_weights:
            return CellMap.equal_weights(len(sizes))
        return CellMap.shrinking(sizes, self.shrinkage)


POOLED, EQUAL_WEIGHTS, MIN_MAX = Objective(math.inf), Objective(equal_weights=True), Objective()


class Candidate(NamedTuple):
    objective: Objective
    l2: float
    #: What it was judged by: the lower the better.
    score: float = math.nan
    #: On the held-out rows: the mean weighted loss of the worst tenth, and the loss of all rows.
    worst_loss: float = math.nan
    overall_loss: float = math.nan
    #: The round of those figures, where it was stopped early.
    round: int | None = None


class Selection(NamedTuple):
    """The choice. It is stored as a checkpoint's state."""

    candidates: tuple[Candidate, ...]
    #: Indices into `candidates`: the choice, and the pooled model that it is set against.
    chosen: int
    pooled: int
    #: How the rows were held out, and why the choice fell as it did, in words.
    method: str
    reason: str
    #: The final fit: where it starts, the round to stop at, and whether it leaves the fold out.
    w0: Floats
    last_round: int | None = None
    holds_out: bool = False
    #: The pooled model, if it may meet the final one; and the two's held-out `loss_moments`.
    pooled_w: Floats | None = None
    moments: Floats | None = None
    #: What choosing cost.
    rounds: int = 0
    gradient_steps: int = 0
    bytes: int = 0


class Search(NamedTuple):
    """A run whose objective and L2 term are open."""

    problem: Problem
    algorithm: Algorithm
    plan: Plan

    @property
    def validated(self) -> bool:
        """Whether the user's validation rows stand in for held-out training rows."""
        return bool(self.problem.clients.split_sizes(VALIDATION).any())

    @property
    def first_fold(self) -> Indices:
        """Each client's, or group's, number of rows in the first fold."""
        if self.validated:
            return self.problem.objectives.split_sizes(VALIDATION)
        return self.problem.clients.fold_sizes(self.plan.seed)[0]

    @property
    def all_folds(self) -> Indices:
        """The same in all the folds together."""
        return (
            self.first_fold
            if self.validated
            else self.problem.clients.fold_sizes(self.plan.seed)[1]
        )

    def objective(self, objective: Objective) -> Objective:
        """As near to this one as the algorithm and the user's own settings allow."""
        if objective in (POOLED, EQUAL_WEIGHTS):
            return objective
        if not isinstance(self.algorithm, EPOALPlus):
            return objective._replace(worst_share=None)
        return objective._replace(worst_share=self.algorithm.worst_share or objective.worst_share)

    @property
    def given(self) -> Objective | None:
        """The objective, if there is none to choose."""
        if self.problem.shrinkage is not None:
            return self.objective(Objective(self.problem.shrinkage))
        return POOLED if len(self.problem.objectives.names) == 1 else None

    def job(self, candidate: Candidate, holds_out: bool) -> Job:
        problem, algorithm, plan = self
        objective, clients = candidate.objective, problem.clients.with_l2(candidate.l2)
        # Where all the objectives are one mean, their own mean is that too, and needs no dual.
        share = 1.0 if objective in (POOLED, EQUAL_WEIGHTS) else objective.worst_share
        if share is not None and isinstance(algorithm, EPOALPlus):
            algorithm = dataclasses.replace(algorithm, worst_share=share)
        job = make_job(dataclasses.replace(problem, clients=clients), algorithm, plan)
        holds_out = holds_out and not self.validated
        sizes = problem.objectives.sizes - (self.first_fold if holds_out else 0)
        mixed = objective.shrinkage or objective.equal_weights
        return dataclasses.replace(
            job,
            setting=job.setting._replace(sizes=sizes),
            cells=objective.cells(sizes) if mixed else None,
            variant=Variant(plan.seed, candidate.l2, holds_out),
        )


class Score(NamedTuple):
    """The mean weighted loss of the worst share of the clients, plus a price on everybody's."""

    worst_share: float | None
    price: float

    def weights(self, weighted: Floats, counts: Indices) -> Floats:
        """What each client's weighted loss counts for. With no share, the worst tenth."""
        clients = len(counts)
        worst = math.ceil(clients / 10) if self.worst_share is None else self.worst_share * clients
        return worst_weights(weighted, 1 / worst) + self.price * counts / counts.sum()

    def of(
        self, candidate: Candidate, sums: Floats, counts: Indices, preference: Floats
    ) -> Candidate:
        """The candidate with its figures, from each client's sum of held-out losses."""
        seen = counts > 0
        weighted = preference[seen] * sums[seen] / counts[seen]
        if not np.isfinite(weighted).all():
            return candidate._replace(score=math.inf)
        return candidate._replace(
            score=float(self.weights(weighted, counts[seen]) @ weighted),
            worst_loss=worst_tenth(weighted.tolist(), higher_is_better=False),
            overall_loss=float(sums[seen].sum() / counts.sum()),
        )


#: For convex models. The single worst client's held-out loss is mostly luck, and a quarter's less
#: so. The price says that the worst must gain at least half of what everybody loses.
WORST_QUARTER = Score(0.25, 0.5)
#: For networks, which can fail one small client alone by far more than luck.
WORST_TENTH = Score(None, 0.0)
