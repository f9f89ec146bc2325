"""Local SGD on one client after another. It suits every model."""

from collections.abc import Iterator
from itertools import islice

import torch

from fedepo.arrays import Floats
from fedepo.local_work import LocalResult
from fedepo.objectives.local_updates import gather
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.gradients.forward import Chunk, ChunkedForward
from fedepo.objectives.neural.gradients.strategy import Task
from fedepo.objectives.worker import Sampler


def one_by_one(passes: ChunkedForward, data: Rows, l2: float, task: Task) -> LocalResult:
    """Train each member from the network as it stands, and leave the network so."""
    flat = passes.network.flat
    start = flat.clone()
    try:
        outcomes = _outcomes(passes, data, l2, task, start)
        return gather(outcomes, len(task.members), len(flat), task.weights)
    finally:
        flat.copy_(start)


def _outcomes(
    passes: ChunkedForward, data: Rows, l2: float, task: Task, start: torch.Tensor
) -> Iterator[tuple[int, Floats, float]]:
    flat, sizes = passes.network.flat, data.sizes
    sampler, work = task.sampler, task.work
    penalty = l2 / 2 * float(start @ start)
    correction = None if work.correction is None else torch.tensor(work.correction).to(flat)
    for position, member in enumerate(task.members.tolist()):
        size = int(sizes[member])
        batches = sampler.batches(int(passes.ids[member]), size)
        losses, peeked = [], []
        flat.copy_(start)
        for step, batch in enumerate(islice(batches, work.step_count(size, sampler.batch_size))):
            chunks = passes.cut_one(data, member, batch, step)
            total, mass, gradient = _summed(passes, data, chunks, sampler)
            loss = total / mass
            loss += l2 / 2 * float(flat @ flat) if l2 and step and work.slope else penalty
            rate = work.rate(loss, task.preference[position])
            added = None if work.is_plain else work.added_gradient(start - flat, correction)
            if l2:
                flat.mul_(1 - rate * l2)
            if abs(rate / mass) > torch.finfo(flat.dtype).max:  # torch would raise, not diverge
                rate *= torch.inf
            for view, part in zip(passes.network.views, gradient, strict=True):
                if part is not None:
                    view.sub_(part, alpha=rate / mass)
            if added is not None:
                flat.sub_(added.mul_(work.step_size))
            losses.append(loss)
            if step + 1 == work.peek:
                peeked.append(start - flat)
        update = torch.cat([start - flat, *peeked]) if peeked else start - flat
        yield position, update.cpu().numpy(), losses[0]


def _summed(
    passes: ChunkedForward, data: Rows, chunks: list[Chunk], sampler: Sampler
) -> tuple[float, float, list[torch.Tensor | None]]:
    """The sum of a batch's losses, what to divide it by, and the gradient of the sum."""
    parameters = passes.network.parameters
    loss = mass = 0.0
    gradient: list[torch.Tensor | None] = [None] * len(parameters)
    for chunk in chunks:
        done = passes.forward(data, chunk, sampler)
        total = done.losses.sum()
        loss += total.item()
        mass += len(done.losses) if done.mass is None else done.mass.sum().item()
        if not total.requires_grad:
            continue
        try:
            parts = torch.autograd.grad(total, parameters, allow_unused=True)
        except Exception as error:
            raise passes.blame(data, chunk, error) from None
        gradient = [
            part if earlier is None else earlier if part is None else earlier + part
            for earlier, part in zip(gradient, parts, strict=True)
        ]
    return loss, mass or 1.0, gradient
