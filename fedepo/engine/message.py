"""A run's closing message."""

import math

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.job import Job
from fedepo.engine.server import Snapshot, Status
from fedepo.objectives.worker import Buffers

_STATISTICS_MATTER = 1.25


def ending(job: Job, snapshot: Snapshot, status: Status, cause: str, weighted: Floats) -> list[str]:
    done = f"{snapshot.round:,} round{'' if snapshot.round == 1 else 's'}"
    if status == "diverged":
        if not math.isfinite(snapshot.initial):
            return [f"Diverged. {cause}, at the initial model. Check the data and the start."]
        kept = f"The last finite model, after {done}, is kept."
        tunable = getattr(job.algorithm, "step_size", None) is not None
        return [f"Diverged. {cause}. {kept}", "Try a smaller step_size." if tunable else ""]
    opening = {
        "converged": f"Converged after {done}.",
        "round-limit": f"Stopped at the limit of {done}.",
        "interrupted": f"Interrupted after {done}.",
    }[status]
    if np.isnan(weighted).any():
        return [opening]
    worst = int(weighted.argmax())
    standing = f'The worst weighted loss is {weighted[worst]:.7g} ("{job.setting.names[worst]}").'
    if job.cells is not None:
        standing = f"Each client's loss is shrunk towards the pooled loss. {standing}"
    if weighted[worst] > snapshot.initial + 1e-3 * abs(snapshot.initial):
        standing += f" That is above the initial {snapshot.initial:.4g}."
    return [opening, standing]


def batch_statistics(job: Job, snapshot: Snapshot, weighted: Floats, buffers: Buffers) -> list[str]:
    if not buffers or snapshot.losses is None:
        return []
    trained = float(np.max(job.setting.preference * snapshot.losses))
    if not weighted.max() > _STATISTICS_MATTER * trained:
        return []
    return [
        f"With each client's own batch statistics, as in training, it is {trained:.4g}: the "
        "clients' statistics differ too much to be averaged. GroupNorm or LayerNorm avoids that."
    ]
