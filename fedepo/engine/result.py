"""What a run returns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedepo.algorithms.base import Answer
from fedepo.arrays import Floats
from fedepo.engine.diagnoses.base import Diagnosis, Evidence
from fedepo.engine.diagnoses.checks import diagnose, failure
from fedepo.engine.driver import Run
from fedepo.engine.history import History
from fedepo.engine.job import Job
from fedepo.engine.message import ending, own_losses
from fedepo.engine.server import Status
from fedepo.metrics.base import LOSS
from fedepo.metrics.fairness import Figures
from fedepo.metrics.tally import by_split
from fedepo.objectives.clients import Clients
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Buffers, Scores
from fedepo.splits import TEST, TRAIN

if TYPE_CHECKING:
    import pandas as pd
    from torch import nn


@dataclass(frozen=True)
class ClientResult:
    """One client under the returned model. None means that a figure does not apply."""

    name: str
    train_size: int
    #: The unweighted J_k, with the L2 term. Test losses are without it.
    train_loss: float | None
    #: Its entry of `Result.dual`.
    weight: float
    preference: float
    train_accuracy: float | None
    test_loss: float | None
    test_accuracy: float | None
    #: "loss" and each metric, for each split in which it has rows: `metrics["test"]["auc"]`.
    metrics: Figures = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Result:
    """The returned model, how good it is, and how the run ended."""

    status: Status
    #: What happened and what to try, in words.
    message: str
    rounds: int
    #: max r_k J_k at `w`. Under shrinkage, of the shrunk losses, which the run minimises.
    worst_weighted_loss: float
    #: No model has a lower objective. None unless the problem is known to be strongly convex.
    lower_bound: float | None
    #: The objective at `w` minus `lower_bound`.
    gap: float | None
    #: The KKT residuals at `w`, from the algorithms that have them.
    residuals: Mapping[str, float] | None
    w: Floats = field(repr=False)
    #: The unweighted J_k at exactly `w`.
    losses: Floats = field(repr=False)
    #: The dual variable or, for a rule that has none, the weights of its last round.
    dual: Floats = field(repr=False)
    clients: Sequence[ClientResult] = field(repr=False)
    history: History = field(repr=False)
    #: The trained module in evaluation mode, when the clients have one.
    model: "nn.Module | None" = field(default=None, repr=False)
    #: The run's folder, if it has one.
    out: Path | None = None
    #: What `generalize` chose and why, and whether it was worth it, as in `summary.json`.
    generalization: Mapping[str, Any] | None = field(default=None, repr=False)
    #: Why the result may mislead, the gravest reason first. `message` has them too.
    diagnoses: tuple[Diagnosis, ...] = field(default=(), repr=False)

    @property
    def selection(self) -> "pd.DataFrame | None":
        """Each candidate that `generalize` tried, its held-out score, and the choice."""
        import pandas as pd

        return (
            None if self.generalization is None else pd.DataFrame(self.generalization["candidates"])
        )


def conclude(
    run: Run, problem: Problem, scored: tuple[Scores, Buffers] | None, notes: Sequence[str]
) -> Result:
    """`scored` is None if the clients have no more to tell than the snapshot, or did not answer."""
    job, snapshot, status = run.job, run.snapshot, run.status
    setting, clients, tallies = job.setting, problem.clients, {}
    answer = job.algorithm.answer(snapshot.state)
    if scored is None:
        scores = np.full(
            (len(setting.names), len(clients.splits), 1 + len(clients.metrics)), np.nan
        )
        objectives = scores[:, 0, 0].copy() if snapshot.losses is None else snapshot.losses
        if job.cells is None:
            scores[:, 0, 0] = objectives
        buffers: Buffers = {}
    else:
        (scores, tallied), buffers = scored
        tallies = by_split(clients.splits, tallied)
        objectives = job.objectives(scores[:, 0, 0])
    losses, weighted = scores[:, 0, 0].copy(), setting.preference * objectives
    # What a run without some of the rows has proved does not hold for all of them.
    partial = job.variant is not None and job.variant.holds_out
    bound = None if partial else answer.lower_bound
    gap = None if bound is None else max(0.0, job.algorithm.objective(weighted) - bound)
    w = answer.w.astype(clients.dtype).astype(np.float64)  # the very numbers the clients used
    diagnoses = diagnose(Evidence(problem, run, weighted, answer.dual, tallies, bool(buffers)))
    sentences = [
        *ending(run, weighted, failure(diagnoses)),
        job.algorithm.explain(snapshot.state, objectives, setting)
        if snapshot.round and not partial
        else "",
        own_losses(job, losses),
        *notes,
        *map(str, diagnoses),
    ]
    return Result(
        status=status,
        message=" ".join(filter(None, sentences)),
        rounds=snapshot.round,
        worst_weighted_loss=float(weighted.max()),
        lower_bound=bound,
        gap=gap,
        residuals=None if partial else answer.residuals,
        w=w,
        losses=losses,
        dual=np.array(answer.dual),
        clients=_client_results(job, clients, answer, scores),
        history=run.history.until(snapshot.round),
        model=clients.model(w, buffers),
        diagnoses=diagnoses,
    )


def _client_results(
    job: Job, clients: Clients, answer: Answer, scores: Floats
) -> list[ClientResult]:
    setting, keys = job.setting, [LOSS, *(metric.name for metric in clients.metrics)]
    results = []
    for name, size, weight, preference, own in zip(
        setting.names, clients.sizes.tolist(), answer.dual.tolist(), setting.preference.tolist(),
        scores.tolist(), strict=True,
    ):  # fmt: skip
        metrics = {
            split: {key: None if math.isnan(x) else x for key, x in zip(keys, row, strict=True)}
            for split, row in zip(clients.splits, own, strict=True)
            if not all(map(math.isnan, row))
        }
        fields = {
            f"{split}_{key}": metrics.get(split, {}).get(key)
            for split in (TRAIN, TEST)
            for key in (LOSS, "accuracy")
        }
        results.append(
            ClientResult(
                name, size, weight=weight, preference=preference, metrics=metrics, **fields
            )
        )
    return results
