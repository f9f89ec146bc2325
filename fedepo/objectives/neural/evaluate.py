"""Forward passes without gradients: for the history, for tuning, and for a model's buffers."""

import numpy as np
import torch

from fedepo.arrays import Array, Floats, Indices
from fedepo.objectives.neural.batches.store import Rows, offsets_of
from fedepo.objectives.neural.gradients.forward import ChunkedForward


def client_sums(values: Floats, counts: Indices) -> Floats:
    """The sum of each client's run of values; 0 for a client that has none."""
    sums = np.zeros((len(counts), *values.shape[1:]))
    sums[counts > 0] = np.add.reduceat(values, offsets_of(counts)[:-1][counts > 0])
    return sums


def mean_losses(passes: ChunkedForward, data: Rows, members: Indices) -> Floats:
    """Each member's, under the network as it stands. NaN if it has no row that counts."""
    losses, mass, counts = losses_and_mass(passes, data, members)
    with np.errstate(invalid="ignore"):
        return client_sums(losses, counts) / client_sums(mass, counts)


def row_losses(passes: ChunkedForward, data: Rows, members: Indices) -> tuple[Floats, Floats]:
    """1 for each row that counts, and the rows' losses, whose mean over those is the member's."""
    losses, mass, counts = losses_and_mass(passes, data, members)
    counted, divisors = (mass != 0).astype(np.float64), client_sums(mass, counts)
    scales = client_sums(counted, counts) / np.where(divisors > 0, divisors, 1)
    return counted, losses * np.repeat(scales, counts)


@torch.no_grad()
def losses_and_mass(
    passes: ChunkedForward, data: Rows, members: Indices
) -> tuple[Floats, Floats, Indices]:
    """Of each row; and each member's number of rows."""
    chunks, counts = passes.cut(data, members, [None] * len(members))
    losses, mass = np.zeros((2, counts.sum()))
    for chunk in chunks:
        done = passes.evaluate(data, chunk)
        losses[chunk.span] = done.losses.cpu().numpy()
        mass[chunk.span] = 1.0 if done.mass is None else done.mass.numpy()
    return losses, mass, counts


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
        passes.evaluate(data, chunk)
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
