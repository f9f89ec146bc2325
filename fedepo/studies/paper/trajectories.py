"""Figure 1: each algorithm's path through objective space."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.epo_search import EPOSearch
from fedepo.algorithms.smooth_max import SmoothMax
from fedepo.algorithms.subgradient import Subgradient
from fedepo.arrays import Floats
from fedepo.studies.paper import optimum
from fedepo.studies.paper.instances import figure_one
from fedepo.studies.paper.markdown import gap_text, table
from fedepo.studies.paper.sweep import Run

STEPS, QUICK_STEPS = 3000, 500
#: The paper leaves smooth-max out of the figure, and so gives no τ for it.
ALGORITHMS = (Subgradient(0.1), SmoothMax(0.1, 0.1), EPOSearch(0.1), EPOAL(0.1, 10.0), EPOALPlus())


class Trajectories(NamedTuple):
    #: One row per algorithm and step: loss_1, loss_2, worst_weighted_loss, gap and fallbacks.
    paths: pd.DataFrame
    #: The Pareto front, as one row of losses per objective.
    front: Floats
    preference: Floats
    optimum: optimum.Optimum


def trace(steps: int = STEPS) -> Trajectories:
    """Run every algorithm on the problem of Figure 1."""
    instance = figure_one()
    best = optimum.solve(instance)
    rows = []
    for algorithm in ALGORITHMS:
        run = Run([algorithm], instance, steps)
        for step in range(steps + 1):
            fallbacks = getattr(run.state, "fallbacks", 0)
            rows.append((algorithm.name, step, *run.losses(), run.worst(), fallbacks))
            if run.converged or step == steps:
                break
            run.step()
    columns = ["algorithm", "step", "loss_1", "loss_2", "worst_weighted_loss", "fallbacks"]
    paths = pd.DataFrame(rows, columns=columns)
    paths["gap"] = paths.worst_weighted_loss / best.value - 1
    between_anchors = np.linspace(instance.anchors[0], instance.anchors[1], 400, axis=1)
    return Trajectories(paths, instance.evaluate(between_anchors)[0], instance.preference, best)


def markdown(traced: Trajectories) -> str:
    """The table that the command prints."""
    rows = []
    for name, path in traced.paths.groupby("algorithm", sort=False):
        end, near = path.iloc[-1], path.step[path.gap <= 0.01]
        late = path.gap[path.step >= 0.9 * end.step]
        first = f"{near.min():,}" if len(near) else "never"
        gaps = gap_text(end.gap), gap_text(late.max())
        rows.append([name, f"{end.step:,}", first, f"{end.worst_weighted_loss:.8f}", *gaps])
    header = [
        "algorithm",
        "steps",
        "first within 1 %",
        "final max r∘J",
        "final gap",
        "largest gap in the last tenth",
    ]
    best = traced.optimum
    return (
        f"The optimum is {best.value:.8f}, at J = ({best.losses[0]:.6f}, {best.losses[1]:.6f}).\n\n"
        f"{table(header, rows)}\n\n"
        f"EPO Search fell back in {traced.paths.fallbacks.max():,} steps.\n"
    )
