"""Forward passes for reporting: losses, metrics and the buffers of the returned model."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from fedepo.arrays import Array, Floats, Indices
from fedepo.metrics.base import Metric, Predictions
from fedepo.objectives.neural.batches.store import Rows, offsets_of
from fedepo.objectives.neural.gradients.forward import ChunkedForward, Pass
from fedepo.objectives.worker import Sampler, client_error

_FIXED = Sampler(seed=0, round=0, batch_size=None)


def client_sums(values: Floats, counts: Indices) -> Floats:
    """The sum of each client's run of values; 0 for a client that has none."""
    sums = np.zeros((len(counts), *values.shape[1:]))
    sums[counts > 0] = np.add.reduceat(values, offsets_of(counts)[:-1][counts > 0])
    return sums


def evaluate(
    passes: ChunkedForward, data: Rows, members: Indices, metrics: Sequence[Metric] = ()
) -> Floats:
    """Each member's mean loss and then its metrics, under the network as it stands; or NaN."""
    predictor, parts = passes.criterion.predictor, []
    probabilities = any(metric.response == "predict_proba" for metric in metrics)

    def predict(done: Pass) -> None:
        if metrics and predictor:
            parts.append(predictor(done.outputs, done.targets, probabilities))

    losses, mass, counts = _row_losses(passes, data, members, predict)
    figures = np.full((len(members), 1 + len(metrics)), np.nan)
    with np.errstate(invalid="ignore"):
        figures[:, 0] = client_sums(losses, counts) / client_sums(mass, counts)
    if parts and predictor:
        everyone, ends = Predictions.merged(parts), np.cumsum(counts).tolist()
        for at, (member, end, count) in enumerate(zip(members, ends, counts.tolist(), strict=True)):
            own = predictor.counted(everyone.rows(slice(end - count, end)))
            figures[at, 1:] = [_computed(metric, own, passes.names[member]) for metric in metrics]
    return figures


def row_losses(passes: ChunkedForward, data: Rows, members: Indices) -> tuple[Floats, Floats]:
    """1 for each row that counts, and the rows' losses, whose mean over those is the member's."""
    losses, mass, counts = _row_losses(passes, data, members)
    counted, divisors = (mass != 0).astype(np.float64), client_sums(mass, counts)
    scales = client_sums(counted, counts) / np.where(divisors > 0, divisors, 1)
    return counted, losses * np.repeat(scales, counts)


@torch.no_grad()
def _row_losses(
    passes: ChunkedForward, data: Rows, members: Indices, see: Callable[[Pass], None] | None = None
) -> tuple[Floats, Floats, Indices]:
    chunks, counts = passes.cut(data, members, [None] * len(members))
    losses, mass = np.zeros((2, counts.sum()))
    for chunk in chunks:
        done = passes.forward(data, chunk, _FIXED)
        losses[chunk.span] = done.losses.cpu().numpy()
        mass[chunk.span] = 1.0 if done.mass is None else done.mass.cpu().numpy()
        if see:
            see(done)
    return losses, mass, counts


def _computed(metric: Metric, predictions: Predictions, client: str) -> float:
    try:
        return metric.compute(predictions)
    except Exception as error:
        error.add_note(f'This is in the metric "{metric.name}".')
        raise client_error(client, error) from None


@torch.no_grad()
def buffer_sums(
    passes: ChunkedForward, data: Rows, members: Indices
) -> dict[str, tuple[Array, float]]:
    """Row-weighted sums of the buffers that each chunk of each member leaves behind.

    The statistics come from the model as it is now. A running average over the rounds would
    describe earlier models, and a line search's rejected trial points too.
    """
    if not passes.profile.stateful:
        return {}
    network = passes.network
    momenta = [norm.momentum for norm in network.norms]
    for norm in network.norms:
        norm.momentum = 1.0
    sums: dict[str, tuple[Array, float]] = {}
    for chunk in passes.cut(data, members, [None] * len(members))[0]:
        passes.forward(data, chunk, _FIXED)
        rows = chunk.span.stop - chunk.span.start
        for name in passes.profile.stateful:
            path, _, leaf = name.rpartition(".")
            layer = network.layers[path]
            if layer.training:  # a BatchNorm layer that saw a single value has no statistics
                value = getattr(layer, leaf).cpu().double().numpy()
                total, weight = sums.get(name, (0.0, 0.0))
                sums[name] = (total + rows * value, weight + rows)
    for norm, momentum in zip(network.norms, momenta, strict=True):
        norm.momentum = momentum
    return sums
