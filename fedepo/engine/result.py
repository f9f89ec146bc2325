"""What a run returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.diagnoses.base import Diagnosis, Evidence
from fedepo.engine.diagnoses.checks import diagnose, failure
from fedepo.engine.driver import Run
from fedepo.engine.history import History
from fedepo.engine.message import PERSONAL, ending, own_losses
from fedepo.engine.personal import personal_models
from fedepo.engine.records import ClientResult, GroupScores, cells_of, group_figures, records
from fedepo.engine.server import Status
from fedepo.metrics.tally import by_split
from fedepo.objectives.problem import Problem
from fedepo.objectives.worker import Buffers, Scores

if TYPE_CHECKING:
    import pandas as pd
    from torch import nn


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
    #: The unweighted J_k at exactly `w`. This and `dual` are by group where those are optimised.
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
    #: The same records as `clients`, by group. None if the rows have no groups.
    groups: Sequence[ClientResult] | None = field(default=None, repr=False)
    #: The numbers of training rows, as (client, group, count) wherever there are any.
    cells: Sequence[tuple[str, str, int]] | None = field(default=None, repr=False)
    #: Under `Ditto`, each client's own module (for functions, its vector) by its name. Every loss
    #: and metric of the result is then of these, while `w` and `model` are the global model.
    personal_models: Mapping[str, Any] | None = field(default=None, repr=False)

    @property
    def group_counts(self) -> "pd.DataFrame | None":
        """The numbers of training rows, clients by groups."""
        import pandas as pd

        if self.cells is None or self.groups is None:
            return None
        table = pd.DataFrame(self.cells, columns=["client", "group", "rows"])
        return (
            table.set_index(["client", "group"])["rows"]
            .unstack(fill_value=0)
            .reindex(
                index=[each.name for each in self.clients],
                columns=[each.name for each in self.groups],
                fill_value=0,
            )
        )

    @property
    def selection(self) -> "pd.DataFrame | None":
        """Each candidate that `generalize` tried, its held-out score, and the choice."""
        import pandas as pd

        return (
            None if self.generalization is None else pd.DataFrame(self.generalization["candidates"])
        )


def conclude(
    run: Run,
    problem: Problem,
    scored: tuple[Scores, Buffers] | None,
    notes: Sequence[str],
    grouped: GroupScores | None = None,
    own_buffers: Sequence[Buffers] = (),
) -> Result:
    """`scored` is None if the clients have no more to tell than the snapshot, or did not answer."""
    job, snapshot, status = run.job, run.snapshot, run.status
    setting, clients, tallies = job.setting, problem.clients, {}
    answer = job.algorithm.answer(snapshot.state)
    scores = np.full((len(clients.names), len(clients.splits), 1 + len(clients.metrics)), np.nan)
    buffers: Buffers = {}
    if scored is not None:
        (scores, tallied), buffers = scored
        tallies = by_split(clients.splits, tallied)
    by_group = group_figures(clients, grouped)
    of_groups = job.group_cells is not None
    losses = (by_group if of_groups else scores)[: len(setting.names), 0, 0]  # a view
    if (grouped if of_groups else scored) is not None:
        objectives = job.objectives(losses)
    else:
        objectives = losses.copy() if snapshot.losses is None else snapshot.losses
        if job.cells is None:
            losses[:] = objectives
    losses, weighted = losses.copy(), setting.preference * objectives
    client_results, group_results = records(clients, setting, answer.dual, scores, by_group)
    personal = None
    if job.algorithm.personalizes:
        assert snapshot.client_states is not None
        personal = personal_models(clients, snapshot.client_states, own_buffers)
        client_results = [replace(each, personal=True) for each in client_results]
        group_results = group_results and [replace(each, personal=True) for each in group_results]
    # What a run without some of the rows has proved does not hold for all of them.
    partial = job.variant is not None and job.variant.holds_out
    bound = None if partial else answer.lower_bound
    gap = None if bound is None else max(0.0, job.algorithm.objective(weighted) - bound)
    w = answer.w.astype(clients.dtype).astype(np.float64)  # the very numbers the clients used
    diagnoses = diagnose(Evidence(problem, run, weighted, answer.dual, tallies, bool(buffers)))
    sentences = [
        *ending(run, weighted, failure(diagnoses)),
        PERSONAL if personal else "",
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
        w=clients.returned(w),
        losses=losses,
        dual=np.array(answer.dual),
        clients=client_results,
        history=run.history.until(snapshot.round),
        model=clients.model(w, buffers),
        diagnoses=diagnoses,
        groups=group_results,
        cells=cells_of(clients),
        personal_models=personal,
    )
