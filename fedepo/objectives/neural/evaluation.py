"""Forward passes for reporting: losses, accuracies and the buffers of the returned model."""

import numpy as np
import torch

from fedepo.arrays import Array, Floats, Indices
from fedepo.objectives.base import Draw
from fedepo.objectives.neural.passes import Passes
from fedepo.objectives.neural.rows import Rows, offsets_of

_FIXED = Draw(seed=0, round=0, batch_size=None)


def client_sums(values: Floats, counts: Indices) -> Floats:
    """The sum of each client's run of values; 0 for a client that has none."""
    sums = np.zeros(len(counts))
    sums[counts > 0] = np.add.reduceat(values, offsets_of(counts)[:-1][counts > 0])
    return sums


@torch.no_grad()
def evaluate(
    passes: Passes, data: Rows, members: Indices, accuracy: bool = True
) -> tuple[Floats, Floats]:
    """Each member's mean loss and accuracy, with the network as it stands. NaN if it has none."""
    chunks, counts = passes.cut(data, members, [None] * len(members))
    losses, mass, hits, judged = columns = np.zeros((4, counts.sum()))
    for chunk in chunks:
        done = passes.forward(data, chunk, _FIXED)
        losses[chunk.span] = done.losses.cpu().numpy()
        mass[chunk.span] = 1.0 if done.mass is None else done.mass.cpu().numpy()
        if accuracy and passes.criterion.accuracy is not None:
            right, counted = passes.criterion.accuracy(done.outputs, done.targets)
            hits[chunk.span] = right.cpu().numpy()
            judged[chunk.span] = torch.as_tensor(counted).cpu().numpy()
    losses, mass, hits, judged = (client_sums(column, counts) for column in columns)
    with np.errstate(invalid="ignore"):
        return losses / mass, hits / judged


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
        for name in passes.traits.stateful:
            path, _, leaf = name.rpartition(".")
            layer = network.layers[path]
            if layer.training:  # a BatchNorm layer that saw a single value has no statistics
                value = getattr(layer, leaf).cpu().double().numpy()
                total, weight = sums.get(name, (0.0, 0.0))
                sums[name] = (total + rows * value, weight + rows)
    for norm, momentum in zip(network.norms, momenta, strict=True):
        norm.momentum = momentum
    return sums
