"""Turns the last snapshot of a run into its result and its closing message."""

import math
from collections.abc import Sequence

import numpy as np

from fedepo.algorithms.base import Answer
from fedepo.arrays import Floats
from fedepo.engine.history import History
from fedepo.engine.job import Job
from fedepo.engine.result import ClientResult, Result
from fedepo.engine.server import Snapshot, Status
from fedepo.objectives.base import SCORES, Buffers, Clients

_STATISTICS_MATTER = 1.25


def conclude(
    job: Job,
    clients: Clients,
    snapshot: Snapshot,
    history: History,
    status: Status,
    cause: str,
    scored: tuple[Floats, Buffers] | None,
    notes: Sequence[str],
) -> Result:
    """`scored` is None if the clients have no more to tell than the snapshot, or did not answer."""
    setting = job.setting
    answer = job.algorithm.answer(snapshot.state)
    if scored is None:
        scored = np.full((len(setting.names), len(SCORES)), np.nan), {}
        if snapshot.losses is not None:
            scored[0][:, 0] = snapshot.losses
    scores, buffers = scored
    losses = scores[:, 0].copy()
    weighted = setting.preference * losses
    bound = answer.lower_bound
    gap = None if bound is None else max(0.0, job.algorithm.objective(weighted) - bound)
    w = answer.w.astype(clients.dtype).astype(np.float64)  # the very numbers the clients used
    sentences = [
        *_ending(job, snapshot, status, cause, weighted),
        *_batch_statistics(job, snapshot, weighted, buffers),
        job.algorithm.explain(snapshot.state, losses, setting) if snapshot.round else "",
        *notes,
    ]
    return Result(
        status=status,
        message=" ".join(filter(None, sentences)),
        rounds=snapshot.round,
        worst_weighted_loss=float(weighted.max()),
        lower_bound=bound,
        gap=gap,
        residuals=answer.residuals,
        w=w,
        losses=losses,
        dual=np.array(answer.dual),
        clients=_client_results(job, answer, scores),
        history=history.until(snapshot.round),
        model=clients.model(w, buffers),
    )


def _client_results(job: Job, answer: Answer, scores: Floats) -> list[ClientResult]:
    names, preference, sizes = job.setting.names, job.setting.preference, job.setting.sizes
    return [
        ClientResult(
            name=name,
            train_size=size,
            weight=weight,
            preference=r,
            **{key: None if math.isnan(x) else x for key, x in zip(SCORES, row, strict=True)},
        )
        for name, size, weight, r, row in zip(
            names, sizes.tolist(), answer.dual.tolist(), preference.tolist(), scores.tolist(),
            strict=True,
        )
    ]  # fmt: skip


def _ending(
    job: Job, snapshot: Snapshot, status: Status, cause: str, weighted: Floats
) -> list[str]:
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
    if weighted[worst] > snapshot.initial + 1e-3 * abs(snapshot.initial):
        standing += f" That is above the initial {snapshot.initial:.4g}."
    return [opening, standing]


def _batch_statistics(
    job: Job, snapshot: Snapshot, weighted: Floats, buffers: Buffers
) -> list[str]:
    if not buffers or snapshot.losses is None:
        return []
    trained = float(np.max(job.setting.preference * snapshot.losses))
    if not weighted.max() > _STATISTICS_MATTER * trained:
        return []
    return [
        f"With each client's own batch statistics, as in training, it is {trained:.4g}: the "
        "clients' statistics differ too much to be averaged. GroupNorm or LayerNorm avoids that."
    ]
