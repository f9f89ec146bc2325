"""Forward passes for reporting: losses, accuracies and the buffers of the returned model."""

import numpy as np
import torch

from fedepo.arrays import Array, Floats, Indices
from fedepo.objectives.base import Draw
from fedepo.objectives.neural.passes import Passes
from fedepo.objectives.neural.rows import Rows, offsets_of

_FIXED = Draw(seed=0, round=0, batch_size=None)


def client_means(values: Floats, counts: Indices) -> Floats:
    """The mean of each client's run of values; NaN for a client that has none."""
    if counts.all():
        return np.add.reduceat(values, offsets_of(counts)[:-1]) / counts
    means = np.full(len(counts), np.nan)
    if counts.any():
        means[counts > 0] = client_means(values, counts[counts > 0])
    return means


@torch.no_grad()
def evaluate(
    passes: Passes, data: Rows, members: Indices, accuracy: bool = True
) -> tuple[Floats, Floats]:
    """Each member's mean loss and accuracy, with the network as it stands."""
    chunks, counts = passes.cut(data, members, [None] * len(members))
    losses, hits = np.full((2, counts.sum()), np.nan)
    for chunk in chunks:
        per_row, outputs, targets = passes.forward(data, chunk, _FIXED)
        losses[chunk.span] = per_row.cpu().numpy()
        if accuracy and passes.criterion.accuracy is not None:
            hits[chunk.span] = passes.criterion.accuracy(outputs, targets).cpu().numpy()
    return client_means(losses, counts), client_means(hits, counts)


@torch.no_grad()
def buffer_sums(passes: Passes, data: Rows, members: Indices) -> dict[str, tuple[Array, float]]:
    """Row-weighted sums of the buffers that each chunk of each member leaves behind.

    The statistics come from the model as it is now. A running average over the rounds would
    describe earlier models, and a line search's rejected trial points too.
    """
    if not passes.traits.stateful:
        return {}
    network = passes.network
    momenta = [norm.momentum for norm in network.norms]
    for norm in network.norms:
        norm.momentum = 1.0
    sums: dict[str, tuple[Array, float]] = {}
    for chunk in passes.cut(data, members, [None] * len(members))[0]:
        passes.forward(data, chunk, _FIXED)
        rows = chunk.span.stop - chunk.span.start
        for name in network.initial_buffers:
            owner = network.module.get_submodule(name.rpartition(".")[0])
            if owner.training:  # a BatchNorm layer that saw a single value has no statistics
                value = network.module.get_buffer(name).cpu().double().numpy()
                total, weight = sums.get(name, (0.0, 0.0))
                sums[name] = (total + rows * value, weight + rows)
    for norm, momentum in zip(network.norms, momenta, strict=True):
        norm.momentum = momentum
    return sums
