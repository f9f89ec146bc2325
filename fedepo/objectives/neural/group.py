"""Losses and gradients of many clients from one fused forward and one weighted backward pass."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedepo.arrays import Array, Floats, Indices
from fedepo.local_work import LocalResult, LocalWork
from fedepo.objectives.base import Buffers, Draw, Group
from fedepo.objectives.local_sgd import gather
from fedepo.objectives.neural.descent import descend
from fedepo.objectives.neural.evaluation import buffer_sums, client_means, evaluate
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
        losses = np.empty(counts.sum())
        for chunk in chunks:
            copied = self._train.lazy or traits.overwrites or not isinstance(chunk.rows, slice)
            row_bytes = traits.graph_bytes + copied * traits.input_bytes
            room -= row_bytes * (chunk.span.stop - chunk.span.start)
            with torch.set_grad_enabled(room > 0):
                per_row = self._forward(chunk, draw)
            graphs.append(per_row if room > 0 else None)
            losses[chunk.span] = per_row.detach().cpu().numpy()
        self._last = _Forward(members, draw, counts, chunks, graphs)
        return client_means(losses, counts) + self._penalty()

    def weighted_gradient(self, weights: Floats) -> Floats:
        assert self._last is not None
        _, draw, counts, chunks, graphs = self._last
        return self._gradient(weights, draw, counts, chunks, graphs)

    def gradients(self) -> Floats:
        assert self._last is not None
        members, draw, _, _, _ = self._last
        rows = []
        for member, batch in zip(members, self._batches(members, draw), strict=True):
            chunks, counts = self._passes.cut(self._train, np.array([member]), [batch])
            rows.append(self._gradient(np.ones(1), draw, counts, chunks, [None] * len(chunks)))
        return np.stack(rows)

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
        outcomes = descend(self._passes, self._train, self._l2, members, draw, work, preference)
        return gather(outcomes, len(members), len(w), weights)

    def measure(self, w: Floats, members: Indices) -> Floats:
        self._begin(w, "measure")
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

    def _forward(self, chunk: Chunk, draw: Draw) -> Tensor:
        return self._passes.forward(self._train, chunk, draw)[0]

    def _gradient(
        self,
        weights: Floats,
        draw: Draw,
        counts: Indices,
        chunks: list[Chunk],
        graphs: list[Tensor | None],
    ) -> Floats:
        flat = self._network.flat
        row_weights = np.repeat(weights / counts, counts)
        as_tensor = torch.from_numpy(row_weights).to(flat)
        total = flat * (self._l2 * float(weights.sum()))
        for chunk, graph in zip(chunks, graphs, strict=True):
            if row_weights[chunk.span].any():  # clients with no weight need no backward pass
                per_row = self._forward(chunk, draw) if graph is None else graph
                self._network.gradient(per_row, as_tensor[chunk.span], total)
        return total.cpu().numpy()

    def _penalty(self) -> float:
        if not self._l2:
            return 0.0
        w = self._network.flat.cpu().double()
        return self._l2 / 2 * float(w @ w)
