"""Local SGD on torch clients: together in cohorts where that pays, else one after another."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch

from fedepo.arrays import Floats, Indices
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.base import Draw
from fedepo.objectives.local_sgd import gather
from fedepo.objectives.neural.cohorts import Chained, Cohort, Factored, Stacked
from fedepo.objectives.neural.passes import Chunk, Passes
from fedepo.objectives.neural.rows import Rows

_COHORT_BYTES = 16 * 2**20
_FEWEST_IN_COHORT = 4


class Task(NamedTuple):
    """The arguments of `Group.train`."""

    members: Indices
    draw: Draw
    work: LocalWork
    preference: Floats
    weights: Floats | None

    def part(self, positions: Indices) -> "Task":
        weights = None if self.weights is None else self.weights[positions]
        return self._replace(
            members=self.members[positions], preference=self.preference[positions], weights=weights
        )


class Descent:
    """Trains members from the network as it stands. Cohorts change results only by rounding."""

    def __init__(self, passes: Passes, data: Rows, l2: float) -> None:
        self._passes, self._network, self._data, self._l2 = passes, passes.network, data, l2
        self._sizes = data.sizes
        together = passes.fusable and not data.lazy and not passes.traits.overwrites
        self._kinds: list[type[Cohort]] = [Factored, Chained, Stacked] if together else []

    def run(self, task: Task) -> LocalResult:
        count = len(task.members)
        squared_norms, losses = np.empty(count), np.empty(count)
        updates = None
        for positions, part in self._parts(task):
            if len(positions) == count and (np.diff(positions) > 0).all():
                return part
            if updates is None:
                shape = part.updates.shape[-1:]
                updates = np.zeros(
                    (count, *shape) if task.weights is None else shape, self._network.dtype
                )
            if task.weights is None:
                updates[positions] = part.updates
            else:
                updates += part.updates
            squared_norms[positions], losses[positions] = part.squared_norms, part.losses
        assert updates is not None
        return LocalResult(updates, squared_norms, losses)

    def _parts(self, task: Task) -> Iterator[tuple[Indices, LocalResult]]:
        left = np.ones(len(task.members), dtype=bool)
        for kind, positions, steps, width in self._cohorts(task):
            try:
                result = self._together(kind, task.part(positions), steps, width)
            except Exception:
                # The model does not suit the cohort, or a client fails, whom the loop will name.
                # Planning anew makes this round like the later ones, as resuming needs.
                self._kinds.remove(kind)
                others = np.flatnonzero(left)
                yield from ((others[own], each) for own, each in self._parts(task.part(others)))
                return
            left[positions] = False
            yield positions, result
        if left.any():
            rest = task.part(np.flatnonzero(left))
            size = len(self._network.flat)
            result = gather(self._one_by_one(rest), len(rest.members), size, rest.weights)
            yield np.flatnonzero(left), result

    def _cohorts(self, task: Task) -> Iterator[tuple[type[Cohort], Indices, int, int]]:
        """Members with as many steps and like batches: their positions, steps and widest batch."""
        if not self._kinds:
            return
        sizes, batch_size = self._sizes[task.members], task.draw.batch_size
        widths = np.minimum(sizes, batch_size or sizes.max()).clip(min=2)
        alike = defaultdict(list)
        for position, (size, width) in enumerate(zip(sizes.tolist(), widths.tolist(), strict=True)):
            alike[task.work.step_count(size, batch_size), (width - 1).bit_length()].append(position)
        for (steps, _), positions in alike.items():
            width = int(widths[positions].max())
            for kind in self._kinds:
                if (numbers := kind.numbers(self._network, steps * width)) is None:
                    continue
                each = numbers * self._network.dtype.itemsize + width * self._passes.row_bytes
                most = _COHORT_BYTES // each
                if min(most, len(positions)) >= _FEWEST_IN_COHORT:
                    for cohort in np.array_split(positions, -(-len(positions) // most)):
                        yield kind, cohort, steps, width
                    break

    def _together(self, kind: type[Cohort], task: Task, steps: int, width: int) -> LocalResult:
        flat, criterion, l2, work = self._network.flat, self._passes.criterion, self._l2, task.work
        cohort = kind(self._network, len(task.members), steps * width)
        weights = None if task.weights is None else torch.tensor(task.weights).to(flat)
        first, peeked = [], []
        for step, (rows, real) in enumerate(islice(self._padded_batches(task, width), steps)):
            x, y = (part.to(flat.device) for part in self._data.take(rows.ravel()))
            shares = torch.from_numpy(real).to(flat)
            mass = (
                shares
                if criterion.mass is None
                else shares * criterion.mass(y).to(flat).view_as(shares)
            )
            divisors = mass.sum(1)
            sums = (criterion.per_row(cohort.forward(x), y).view_as(shares) * shares).sum(1)
            means = sums / divisors.where(divisors != 0, 1)
            losses = means.detach().cpu().double().numpy().copy()
            if l2 and step == 0:
                losses += l2 / 2 * float(flat @ flat)
            elif l2 and work.slope:
                losses += l2 / 2 * cohort.squared_distances(0).cpu().numpy()
            pairs = zip(losses.tolist(), task.preference.tolist(), strict=True)
            rates = flat.new_tensor([work.rate(loss, preference) for loss, preference in pairs])
            cohort.step(means @ rates, 1 - l2 * rates if l2 else None)
            first.append(losses)
            if step + 1 == work.peek:
                peeked.append(cohort.updates(weights))
        updates = torch.cat([cohort.updates(weights), *peeked], -1).cpu().numpy()
        return LocalResult(updates, cohort.squared_distances(1).cpu().double().numpy(), first[0])

    def _padded_batches(self, task: Task, width: int) -> Iterator[tuple[Indices, Floats]]:
        """Each step's rows, a line per member, and 1 where a row is not a repeat to fill it."""
        sizes, starts = self._sizes[task.members], self._data.offsets[task.members]
        ids = self._passes.ids[task.members]
        streams = [
            task.draw.batches(*pair) for pair in zip(ids.tolist(), sizes.tolist(), strict=True)
        ]
        columns = np.arange(width)
        for batches in zip(*streams, strict=True):
            rows, counts = np.minimum(columns, sizes[:, None] - 1), sizes.copy()
            for line, batch in enumerate(batches):
                if batch is not None:
                    counts[line] = len(batch)
                    rows[line, : len(batch)], rows[line, len(batch) :] = batch, batch[0]
            yield starts[:, None] + rows, (columns < counts[:, None]).astype(self._network.dtype)

    def _one_by_one(self, task: Task) -> Iterator[tuple[int, Floats, float]]:
        passes, flat, l2 = self._passes, self._network.flat, self._l2
        draw, work = task.draw, task.work
        start = flat.clone()
        penalty = l2 / 2 * float(start @ start)
        for position, member in enumerate(task.members.tolist()):
            size = int(self._sizes[member])
            batches = draw.batches(int(passes.ids[member]), size)
            losses, peeked = [], []
            flat.copy_(start)
            for step, batch in enumerate(islice(batches, work.step_count(size, draw.batch_size))):
                chunks = passes.cut_one(self._data, member, batch, step)
                total, mass, gradient = self._summed(chunks, draw)
                loss = total / mass
                loss += l2 / 2 * float(flat @ flat) if l2 and step and work.slope else penalty
                rate = work.rate(loss, task.preference[position])
                if l2:
                    flat.mul_(1 - rate * l2)
                for view, part in zip(self._network.views, gradient, strict=True):
                    if part is not None:
                        view.sub_(part, alpha=rate / mass)
                losses.append(loss)
                if step + 1 == work.peek:
                    peeked.append(start - flat)
            update = torch.cat([start - flat, *peeked]) if peeked else start - flat
            yield position, update.cpu().numpy(), losses[0]

    def _summed(
        self, chunks: list[Chunk], draw: Draw
    ) -> tuple[float, float, list[torch.Tensor | None]]:
        """The sum of a batch's losses, what to divide it by, and the gradient of the sum."""
        parameters = self._network.parameters
        loss = mass = 0.0
        gradient: list[torch.Tensor | None] = [None] * len(parameters)
        for chunk in chunks:
            done = self._passes.forward(self._data, chunk, draw)
            total = done.losses.sum()
            loss += total.item()
            mass += len(done.losses) if done.mass is None else done.mass.sum().item()
            if not total.requires_grad:
                continue
            try:
                parts = torch.autograd.grad(total, parameters, allow_unused=True)
            except Exception as error:
                raise self._passes.blame(self._data, chunk, error) from None
            gradient = [
                part if earlier is None else earlier if part is None else earlier + part
                for earlier, part in zip(gradient, parts, strict=True)
            ]
        return loss, mass or 1.0, gradient
