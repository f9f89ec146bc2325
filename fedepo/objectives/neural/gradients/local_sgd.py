"""Chooses a strategy for local SGD and runs it: many clients at once where that pays."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
import torch

from fedepo.arrays import Floats, Indices
from fedepo.errors import RunError
from fedepo.local_work import LocalResult
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.gradients.forward import ChunkedForward
from fedepo.objectives.neural.gradients.layerwise import Layerwise
from fedepo.objectives.neural.gradients.loop import one_by_one
from fedepo.objectives.neural.gradients.strategy import LocalSGDStrategy, Task
from fedepo.objectives.neural.gradients.vmap import Vmap
from fedepo.objectives.neural.model.mixed_precision import autocast
from fedepo.objectives.worker import client_error

#: In order of preference. Clients that none of them takes go through the loop.
STRATEGIES: tuple[type[LocalSGDStrategy], ...] = (Layerwise, Vmap)

_STACK_BYTES = 16 * 2**20
_FEWEST_IN_STACK = 4
_SAMPLE_ROWS = 7  # unlikely to be the size of another axis


class LocalSGD:
    """Trains members from the network as it stands. A strategy changes only the rounding."""

    def __init__(self, passes: ChunkedForward, data: Rows, l2: float) -> None:
        self._passes, self._network, self._data, self._l2 = passes, passes.network, data, l2
        self._sizes = data.sizes

    @cached_property
    def _sample(self) -> Batch:
        return self._data.take(np.arange(_SAMPLE_ROWS) % self._sizes[0])

    @cached_property
    def _strategy(self) -> type[LocalSGDStrategy] | None:
        passes, kind = self._passes, None
        plain = passes.criterion.forward is None and not passes.profile.overwrites
        if passes.fusable and not self._data.lazy and plain:
            supported = (each for each in STRATEGIES if each.supports(self._network, self._sample))
            try:
                kind = next(supported, None)
            except Exception as error:
                raise client_error(passes.names[0], error) from None
        first = f"{kind.__name__}, else " if kind else ""
        logging.getLogger("fedepo").info("local SGD runs by %sa loop", first)
        return kind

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
        for kind, positions, steps, width in self._stacks(task):
            try:
                result = self._together(kind, task.part(positions), steps, width)
            except Exception as error:
                # If a client's own code is the cause, the loop raises in that client's name.
                one_by_one(self._passes, self._data, self._l2, task.part(positions))
                raise RunError(f"local SGD by {kind.__name__} failed: {error!r}") from error
            left[positions] = False
            yield positions, result
        if len(rest := np.flatnonzero(left)):
            yield rest, one_by_one(self._passes, self._data, self._l2, task.part(rest))

    def _stacks(self, task: Task) -> Iterator[tuple[type[LocalSGDStrategy], Indices, Indices, int]]:
        """Members with like work: their positions, numbers of steps, and widest batch."""
        if not (task.work.is_plain and self._strategy):
            return
        sizes, batch_size = self._sizes[task.members], task.sampler.batch_size
        widths = np.minimum(sizes, batch_size or sizes.max()).clip(min=2)
        steps = np.array([task.work.step_count(size, batch_size) for size in sizes.tolist()])
        alike = defaultdict(list)
        for position in np.argsort(steps, kind="stable").tolist():
            key = (int(each[position] - 1).bit_length() for each in (steps, widths))
            alike[*key].append(position)
        for positions in alike.values():
            width = int(widths[positions].max())
            rows = width * int(steps[positions].max())
            numbers = self._strategy.numbers(self._network, self._sample, rows)
            each = numbers * self._network.dtype.itemsize + width * self._passes.row_bytes
            most = _STACK_BYTES // each
            if min(most, len(positions)) >= _FEWEST_IN_STACK:
                for stack in np.array_split(positions, -(-len(positions) // most)):
                    stack.sort()
                    yield self._strategy, stack, steps[stack], width

    def _together(
        self, kind: type[LocalSGDStrategy], task: Task, steps: Indices, width: int
    ) -> LocalResult:
        """A member that has taken its steps goes along with the rest, at a rate of 0."""
        flat, criterion, l2, work = self._network.flat, self._passes.criterion, self._l2, task.work
        most = int(steps.max())
        stack = kind(self._network, self._sample, len(task.members), most * width)
        weights = None if task.weights is None else torch.tensor(task.weights).to(flat)
        first, peeked = [], []
        for step, (rows, real) in enumerate(islice(self._padded_batches(task, width), most)):
            batch = self._passes.take(self._data, rows.ravel())
            x, y = batch.inputs, batch.targets
            shares = torch.from_numpy(real).to(flat)
            mass = (
                shares
                if criterion.mass is None
                else shares * criterion.mass(y).to(flat).view_as(shares)
            )
            divisors = mass.sum(1)
            outputs = autocast(self._passes.precision, self._network.device, stack.forward, x)
            sums = (criterion.per_row(outputs, y).view_as(shares) * shares).sum(1)
            means = sums / divisors.where(divisors != 0, 1)
            losses = means.detach().cpu().double().numpy().copy()
            if l2 and step == 0:
                losses += l2 / 2 * float(flat @ flat)
            elif l2 and work.slope:
                losses += l2 / 2 * stack.squared_distances(0).cpu().numpy()
            own = zip(losses.tolist(), task.preference.tolist(), step < steps, strict=True)
            rates = flat.new_tensor([work.rate(loss, r) if busy else 0.0 for loss, r, busy in own])
            stack.step(means @ rates, 1 - l2 * rates if l2 else None)
            first.append(losses)
            if step + 1 == work.peek:
                peeked.append(stack.updates(weights))
        updates = torch.cat([stack.updates(weights), *peeked], -1).cpu().numpy()
        return LocalResult(updates, stack.squared_distances(1).cpu().double().numpy(), first[0])

    def _padded_batches(self, task: Task, width: int) -> Iterator[tuple[Indices, Floats]]:
        """Each step's rows, a line per member, and 1 where a row is not a repeat to fill it."""
        sizes, starts = self._sizes[task.members], self._data.offsets[task.members]
        ids = self._passes.ids[task.members]
        streams = [
            task.sampler.batches(*pair) for pair in zip(ids.tolist(), sizes.tolist(), strict=True)
        ]
        columns = np.arange(width)
        for batches in zip(*streams, strict=True):
            rows, counts = np.minimum(columns, sizes[:, None] - 1), sizes.copy()
            for line, batch in enumerate(batches):
                if batch is not None:
                    counts[line] = len(batch)
                    rows[line, : len(batch)], rows[line, len(batch) :] = batch, batch[0]
            yield starts[:, None] + rows, (columns < counts[:, None]).astype(self._network.dtype)
