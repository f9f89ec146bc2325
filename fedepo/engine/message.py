"""A run's closing message."""

import math

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.driver import Run
from fedepo.engine.job import Job

PERSONAL = "All figures are those of each client's personal model, not of the global one."


def ending(run: Run, weighted: Floats, failure: str | None) -> list[str]:
    job, snapshot, status, cause = run.job, run.snapshot, run.status, run.cause
    done = f"{snapshot.round:,} round{'' if snapshot.round == 1 else 's'}"
    if status == "diverged":
        if not math.isfinite(snapshot.initial):
            return [f"Diverged. {cause}, at the initial model. Check the data and the start."]
        kept = f"The last finite model, after {done}, is kept."
        tunable = getattr(job.algorithm, "step_size", None) is not None
        return [f"Diverged. {cause}. {kept}", "Try a smaller step_size." if tunable else ""]
    opening = {
        "converged": f"Converged after {done}",
        "round-limit": f"Stopped after {done}, as chosen"
        if snapshot.round == job.last_round
        else f"Stopped at the limit of {done}",
        "interrupted": f"Interrupted after {done}",
    }[status] + (f", but {failure}." if failure else ".")
    if np.isnan(weighted).any():
        return [opening]
    worst = int(weighted.argmax())
    what = "worst weighted loss" + " after shrinkage" * (job.cells is not None)
    standing = f'The {what} is {weighted[worst]:.7g} ("{job.setting.names[worst]}").'
    if job.cells is not None and not job.cells.own.any():
        mean = weighted[worst] / job.setting.preference[worst]
        standing = f"Every {job.setting.unit}'s objective is the same mean loss, {mean:.7g}."
    return [opening, standing]


def own_losses(job: Job, losses: Floats) -> str:
    """Where the objectives are mixtures, the worst client's figure is another."""
    if job.cells is None or np.isnan(losses).any():
        return ""
    weighted = job.setting.preference * losses
    name = job.setting.names[int(weighted.argmax())]
    return (
        f"Those figures are of the objective. On its own rows alone, the worst "
        f'{job.setting.unit} is "{name}", at {weighted.max():.4g}.'
    )
