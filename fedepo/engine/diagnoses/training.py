"""What went wrong in training: a loss that rose, averaged statistics, a dual on a few rows."""

import numpy as np

from fedepo.engine.diagnoses.base import Evidence
from fedepo.errors import listing

#: A client is tiny with at most this many rows, if the mean of the others is this many times more.
_TINY_ROWS, _TINY_RATIO = 30, 5


def worse_than_initial(evidence: Evidence) -> str | None:
    run = evidence.run
    job, initial = run.job, run.snapshot.initial
    # A rule that minimises the mean of several losses may well let the largest rise.
    reached = job.algorithm.objective(evidence.weighted)
    rose = reached > initial + 1e-3 * abs(initial) + job.setting.precision
    if not (rose and run.snapshot.round) or run.status == "diverged":
        return None
    if batch_statistics(evidence) and _in_training(evidence) <= initial:
        way_out = "Training did lower it, but under other batch statistics than this model has."
    elif getattr(job.algorithm, "step_size", None) is not None:
        way_out = (
            "Either the steps are too long, or this rule gives up one client for the others. "
            "Try a smaller step_size, or the default algorithm."
        )
    else:
        way_out = "Try more rounds or larger batches, or keep the initial model."
    return (
        f"The worst weighted loss rose from {initial:.4g} at the initial model to "
        f"{evidence.weighted.max():.4g} at the returned one. {way_out}"
    )


def batch_statistics(evidence: Evidence) -> str | None:
    if not evidence.has_buffers:
        return None
    returned, trained = float(evidence.weighted.max()), _in_training(evidence)
    # Near a perfect fit any ratio can occur, so the initial loss gives the scale.
    if not returned - trained > max(0.25 * abs(trained), 0.1 * abs(evidence.run.snapshot.initial)):
        return None
    return (
        f"The worst weighted loss is {trained:.4g} with each client's own batch statistics, as in "
        f"training, but {returned:.4g} in the returned model: the clients' statistics differ too "
        "much to be averaged. GroupNorm or LayerNorm in place of BatchNorm avoids that."
    )


def tiny_client(evidence: Evidence) -> str | None:
    clients, unit, weights = evidence.problem.objectives, evidence.problem.unit, evidence.weights
    sizes, total = clients.sizes, clients.sizes.sum()
    if not evidence.finished or len(sizes) < 2:
        return None
    tiny = (sizes <= _TINY_ROWS) & (_TINY_RATIO * sizes * (len(sizes) - 1) <= total - sizes)
    holders = [k for k in np.argsort(-weights, kind="stable").tolist() if tiny[k] and weights[k]]
    # Clients that are many may hold much merely by counting the same as the others.
    if (held := weights[holders].sum()) <= max(0.5, (1 + tiny.mean()) / 2 * (len(holders) > 1)):
        return None
    return (
        f"Only {sizes[holders].sum():,} of the {total:,} training rows, those of "
        f"{listing([clients.names[k] for k in holders])}, hold {100 * held:.0f} % of the weight. "
        f"So few rows are mostly noise, and the model follows it at the other {unit}s' cost. "
        f"Set shrinkage, say to 100, or merge the small {unit}s into others."
    )


def _in_training(evidence: Evidence) -> float:
    run = evidence.run
    losses = run.snapshot.losses
    return np.nan if losses is None else float(np.max(run.job.setting.preference * losses))
