"""Local SGD on torch clients."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from fedepo.arrays import Floats, Indices
from fedepo.local_work import LocalWork
from fedepo.objectives.base import Draw
from fedepo.objectives.neural.passes import Passes
from fedepo.objectives.neural.rows import Rows


def descend(
    passes: Passes,
    data: Rows,
    l2: float,
    members: Indices,
    draw: Draw,
    work: LocalWork,
    preference: Floats,
) -> Iterator[tuple[int, Floats, float]]:
    """Each member's position, update and first loss, starting from the network as it stands."""
    flat = passes.network.flat
    start = flat.clone()
    sizes = data.sizes
    for position, member in enumerate(members.tolist()):
        size = int(sizes[member])
        batches = draw.batches(int(passes.ids[member]), size)
        losses, peeked = [], []
        flat.copy_(start)
        for step, batch in enumerate(islice(batches, work.step_count(size, draw.batch_size))):
            loss, gradient = _batch_gradient(passes, data, member, batch, draw, step)
            if l2 and (step == 0 or work.slope):
                loss += l2 / 2 * float(flat @ flat)
            rate = work.rate(loss, preference[position])
            if l2:
                flat.mul_(1 - rate * l2)
            for view, part in zip(passes.network.views, gradient, strict=True):
                if part is not None:
                    view.sub_(part, alpha=rate)
            losses.append(loss)
            if step + 1 == work.peek:
                peeked.append(start - flat)
        update = torch.cat([start - flat, *peeked]) if peeked else start - flat
        yield position, update.cpu().numpy(), losses[0]


def _batch_gradient(
    passes: Passes, data: Rows, member: int, batch: Indices | None, draw: Draw, step: int
) -> tuple[float, list[torch.Tensor | None]]:
    chunks, counts = passes.cut(data, np.array([member]), [batch], serial=step)
    parameters = passes.network.parameters
    loss = 0.0
    total: list[torch.Tensor | None] = [None] * len(parameters)
    for chunk in chunks:
        share = passes.forward(data, chunk, draw)[0].sum() / int(counts[0])
        parts = torch.autograd.grad(share, parameters, allow_unused=True)
        total = [
            part if earlier is None else earlier if part is None else earlier + part
            for earlier, part in zip(total, parts, strict=True)
        ]
        loss += share.item()
    return loss, total
