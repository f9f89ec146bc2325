"""Losses and gradients of many clients from one fused forward and one weighted backward pass."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedepo.arrays import Array, Floats, Indices
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.base import Buffers, Draw, Group
from fedepo.objectives.neural.descent import Descent, Task
from fedepo.objectives.neural.evaluation import buffer_sums, client_sums, evaluate
from fedepo.objectives.neural.network import Mode
from fedepo.objectives.neural.passes import Chunk, Passes
from fedepo.objectives.neural.rows import Rows

#: Graphs are kept up to this size. Beyond it the backward pass repeats a chunk's forward pass.
_GRAPH_BYTES = 384 * 2**20


class _Forward(NamedTuple):
    """What the last `losses` leaves for the gradients."""

    members: Indices
    draw: Draw
    counts: Indices
    #: What each member's sum of losses is divided by.
    divisors: Floats
    chunks: list[Chunk]
    graphs: list[Tensor | None]


class TorchGroup(Group):
    """The clients of one process. Memory is bounded by the chunk, not by the client."""

    def __init__(self, passes: Passes, train: Rows, test: Rows | None, l2: float) -> None:
        self._passes, self._network = passes, passes.network
        self._train, self._test, self._l2 = train, test, l2
        self._sizes = train.sizes
        everyone = np.arange(len(self._sizes))
        self._whole = passes.cut(train, everyone, [None] * len(everyone))
        self._descent = Descent(passes, train, l2)
        self._last: _Forward | None = None

    def losses(self, w: Floats, members: Indices, draw: Draw) -> Floats:
        self._begin(w, "train")
        if draw.batch_size is None and len(members) == len(self._sizes):
            chunks, counts = self._whole
        else:
            chunks, counts = self._passes.cut(self._train, members, self._batches(members, draw))
        traits = self._passes.traits
        room = _GRAPH_BYTES
        graphs: list[Tensor | None] = []
        losses, mass = np.ones((2, counts.sum()))
        for chunk in chunks:
            as_is = self._train.in_place and isinstance(chunk.rows, slice) and not traits.overwrites
            row_bytes = traits.graph_bytes + (0 if as_is else traits.input_bytes)
            room -= row_bytes * (chunk.span.stop - chunk.span.start)
            with torch.set_grad_enabled(room > 0):
                done = self._passes.forward(self._train, chunk, draw)
            graphs.append(done.losses if room > 0 else None)
            losses[chunk.span] = done.losses.detach().cpu().numpy()
            if done.mass is not None:
                mass[chunk.span] = done.mass.cpu().numpy()
        divisors = client_sums(mass, counts)
        divisors[divisors == 0] = 1  # a batch whose labels are all ignored has no loss
        self._last = _Forward(members, draw, counts, divisors, chunks, graphs)
        return client_sums(losses, counts) / divisors + self._penalty()

    def weighted_gradient(self, weights: Floats) -> Floats:
        assert self._last is not None
        return self._gradient(weights, self._last)

    def gradients(self) -> Floats:
        assert self._last is not None
        members, draw, _, divisors, _, _ = self._last
        rows = np.empty((len(members), len(self._network.flat)), self._network.dtype)
        for position, batch in enumerate(self._batches(members, draw)):
            one = slice(position, position + 1)
            chunks, counts = self._passes.cut(self._train, members[one], [batch])
            alone = _Forward(
                members[one], draw, counts, divisors[one], chunks, [None] * len(chunks)
            )
            rows[position] = self._gradient(np.ones(1), alone)
        return rows

    def train(
        self,
        w: Floats,
        members: Indices,
        draw: Draw,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        self._begin(w, "train")
        return self._descent.run(Task(members, draw, work, preference, weights))

    def measure(self, w: Floats, members: Indices) -> Floats:
        self._begin(w, "measure" if self._passes.traits.random else "train")
        return evaluate(self._passes, self._train, members, accuracy=False)[0] + self._penalty()

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        self._begin(w, "train")
        return buffer_sums(self._passes, self._train, members)

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Floats:
        self._begin(w, "eval", buffers)
        loss, accuracy = evaluate(self._passes, self._train, members)
        missing = np.full((2, len(members)), np.nan)
        test = missing if self._test is None else evaluate(self._passes, self._test, members)
        return np.column_stack([loss + self._penalty(), accuracy, *test])

    def _begin(self, w: Floats, mode: Mode, buffers: Buffers | None = None) -> None:
        self._last = None
        self._network.load(w)
        self._network.set_mode(mode, buffers)

    def _batches(self, members: Indices, draw: Draw) -> list[Indices | None]:
        ids, sizes = self._passes.ids[members].tolist(), self._sizes[members].tolist()
        return [next(draw.batches(id, size)) for id, size in zip(ids, sizes, strict=True)]

    def _gradient(self, weights: Floats, forward: _Forward) -> Floats:
        passes, flat = self._passes, self._network.flat
        row_weights = np.repeat(weights / forward.divisors, forward.counts)
        as_tensor = torch.from_numpy(row_weights).to(flat)
        total = flat * (self._l2 * float(weights.sum()))
        for chunk, graph in zip(forward.chunks, forward.graphs, strict=True):
            if row_weights[chunk.span].any():  # clients with no weight need no backward pass
                if graph is None:
                    graph = passes.forward(self._train, chunk, forward.draw).losses
                try:
                    self._network.gradient(graph, as_tensor[chunk.span], total)
                except Exception as error:
                    raise passes.blame(self._train, chunk, error) from None
        return total.cpu().numpy()

    def _penalty(self) -> float:
        if not self._l2:
            return 0.0
        w = self._network.flat.cpu().double()
        return self._l2 / 2 * float(w @ w)
