"""Losses and gradients of many clients from one fused forward and one weighted backward pass."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from fedepo.arrays import Array, Floats, Indices
from fedepo.errors import MismatchError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.metrics.base import Metric
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.objectives.neural import affine
from fedepo.objectives.neural.batches.folds import Folds
from fedepo.objectives.neural.batches.store import Rows, offsets_of
from fedepo.objectives.neural.certificate import precise_tangent
from fedepo.objectives.neural.evaluate import buffer_sums, client_sums, mean_losses, row_losses
from fedepo.objectives.neural.gradients.forward import Chunk, ChunkedForward, Pass
from fedepo.objectives.neural.gradients.local_sgd import LocalSGD
from fedepo.objectives.neural.gradients.strategy import Task
from fedepo.objectives.neural.gradients.verify import agree, verify_fusing
from fedepo.objectives.neural.model.flat import Mode, with_vector
from fedepo.objectives.neural.scoring import plain_scores
from fedepo.objectives.worker import Buffers, FeatureMoments, Sampler, Scores, Variant, Worker
from fedepo.splits import TRAIN

#: Graphs are kept up to this size. Beyond it the backward pass repeats a chunk's forward pass.
_GRAPH_BYTES = 384 * 2**20


class _Forward(NamedTuple):
    """What the last `losses` leaves for the gradients."""

    members: Indices
    sampler: Sampler
    counts: Indices
    chunks: list[Chunk]
    graphs: list[Pass | None]


class TorchWorker(Worker):
    """The clients of one process. Memory is bounded by the chunk, not by the client."""

    def __init__(
        self,
        module: nn.Module,
        passes: ChunkedForward,
        data: Mapping[str, Rows],
        l2: float,
        metrics: Sequence[Metric],
    ) -> None:
        """`module` is only ever copied."""
        verify_fusing(passes, module, data[TRAIN])
        self._module = module
        self._passes, self._network = passes, passes.network
        self._data, self._metrics = data, metrics
        self._layer = affine.trained_layer(module) if passes.criterion.convex else None
        self._folds: Folds | None = None
        self._train_on(data[TRAIN], l2)

    def _train_on(self, train: Rows, l2: float) -> None:
        self._train, self._l2, self._sizes = train, l2, train.sizes
        everyone = np.arange(len(self._sizes))
        self._whole = self._passes.cut(train, everyone, [None] * len(everyone))
        self._local_sgd = LocalSGD(self._passes, train, l2)
        self._last: _Forward | None = None

    def prepare(self, variant: Variant | None) -> None:
        if variant is not None:
            self._folds = self._folds or Folds(self._data, self._passes.ids, variant.seed)
            train = self._folds.training_rows() if variant.holds_out else self._data[TRAIN]
            self._train_on(train, variant.l2)

    def losses(self, w: Floats, members: Indices, sampler: Sampler) -> Floats:
        batches = None if sampler.batch_size is None else self._batches(members, sampler)
        losses, mass = self._forward(w, members, sampler, batches)
        assert self._last is not None
        counts = self._last.counts
        self._divisors = divisors = client_sums(mass, counts)
        divisors[divisors == 0] = 1  # a batch whose labels are all ignored has no loss
        return client_sums(losses, counts) / divisors + self._penalty()

    def _forward(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        batches: Sequence[Indices | None] | None,
    ) -> tuple[Floats, Floats]:
        """Each row's loss and mass. With no `batches`, on all the members' rows."""
        self._begin(w, "train")
        if batches is None and len(members) == len(self._sizes):
            chunks, counts = self._whole
        else:
            chunks, counts = self._passes.cut(
                self._train, members, batches or [None] * len(members)
            )
        profile, cast = self._passes.profile, self._passes.cast_bytes
        room = _GRAPH_BYTES
        graphs: list[Pass | None] = []
        losses, mass = np.ones((2, counts.sum()))
        for chunk in chunks:
            as_is = (
                self._train.in_place and isinstance(chunk.rows, slice) and not profile.overwrites
            )
            row_bytes = profile.graph_bytes + (0 if as_is and not cast else profile.input_bytes)
            room -= row_bytes * (chunk.span.stop - chunk.span.start) + cast
            with torch.set_grad_enabled(room > 0):
                done = self._passes.forward(self._train, chunk, sampler)
            graphs.append(done._replace(outputs=self._layer and done.outputs) if room > 0 else None)
            losses[chunk.span] = done.losses.detach().cpu().numpy()
            if done.mass is not None:
                mass[chunk.span] = done.mass.numpy()
        self._network.check_holds(w)
        self._last = _Forward(members, sampler, counts, chunks, graphs)
        return losses, mass

    def weighted_gradient(self, weights: Floats) -> Floats:
        assert self._last is not None
        row_weights = np.repeat(weights / self._divisors, self._last.counts)
        return self._backward(row_weights, float(weights.sum()), self._last)

    def gradients(self) -> Floats:
        assert self._last is not None
        members, sampler, counts, *_ = self._last
        if self._layer:
            owners = np.repeat(np.arange(len(members)), counts)
            return self._linear_gradients(owners, 1 / self._divisors[owners], np.ones(len(members)))
        rows = np.empty((len(members), len(self._network.flat)), self._network.dtype)
        for position, batch in enumerate(self._batches(members, sampler)):
            one = slice(position, position + 1)
            chunks, counts = self._passes.cut(self._train, members[one], [batch])
            alone = _Forward(members[one], sampler, counts, chunks, [None] * len(chunks))
            rows[position] = self._backward(np.repeat(1 / self._divisors[one], counts), 1.0, alone)
        return rows

    def train(
        self,
        w: Floats,
        members: Indices,
        sampler: Sampler,
        work: LocalWork,
        preference: Floats,
        weights: Floats | None,
    ) -> LocalResult:
        self._begin(w, "train")
        return self._local_sgd.run(Task(members, sampler, work, preference, weights))

    def measure(self, w: Floats, members: Indices) -> Floats:
        self._begin(w, "measure" if self._passes.profile.random else "train")
        return mean_losses(self._passes, self._train, members) + self._penalty()

    def statistics(self, w: Floats, members: Indices) -> dict[str, tuple[Array, float]]:
        self._begin(w, "train")
        return buffer_sums(self._passes, self._train, members)

    def score(self, w: Floats, members: Indices, buffers: Buffers) -> Scores:
        self._begin(w, "eval", buffers)
        passes, train = self._passes, self._data[TRAIN]
        fast = mean_losses(passes, train, members)
        self._network.check_holds(w)
        returned = with_vector(self._module, w, buffers).to(self._network.device)
        splits = [
            plain_scores(returned, passes, rows, members, self._metrics)
            for rows in self._data.values()
        ]
        plain = splits[0].figures[:, 0].copy()
        splits[0].figures[:, 0] += self._penalty()
        # Near a perfect fit the losses are all rounding, so those at the start give the scale.
        for at in np.flatnonzero(
            ~agree(fast, plain, self._network.dtype, passes.profile.loss_scale)
        ):
            if not abs(fast[at] - plain[at]) <= self._rounding(w, buffers, members[at], plain[at]):
                raise MismatchError(passes.names[members[at]], float(fast[at]), float(plain[at]))
        return Scores._make(np.stack(each, axis=1) for each in zip(*splits, strict=True))

    def _rounding(self, w: Floats, buffers: Buffers, member: int, loss: float) -> float:
        """Where large terms cancel, as on raw features, it is what the weights' last bits do."""
        size, rng = 4 * np.finfo(self._network.dtype).eps, np.random.default_rng(0)
        jittered = (w * (1 + size * rng.normal(size=len(w))) for _ in range(4))
        modules = (
            with_vector(self._module, each, buffers).to(self._network.device) for each in jittered
        )
        one, train = np.array([member]), self._data[TRAIN]
        return 8 * max(
            abs(plain_scores(each, self._passes, train, one, ()).figures.item() - loss)
            for each in modules
        )

    def tangent(self, w: Floats, members: Indices, weights: Floats) -> Floats:
        def weigh(mass: Floats, counts: Indices) -> Floats:
            return np.repeat(weights / client_sums(mass, counts), counts)

        return precise_tangent(self._module, self._passes, self._train, self._l2, w, members, weigh)

    def loss_moments(
        self, models: Sequence[tuple[Floats, Buffers]], members: Indices, rows: int | str
    ) -> Floats:
        assert self._folds is not None
        data = self._data[rows] if isinstance(rows, str) else self._folds.rows(rows)
        counts = data.sizes[members]
        z = np.ones((counts.sum(), 1 + len(models)))
        for column, (w, buffers) in enumerate(models, 1):
            self._begin(w, "eval", buffers)
            z[:, 0], z[:, column] = row_losses(self._passes, data, members)
        # Folds take turns to start, or a client with one row to a fold would have one half only.
        places = np.arange(len(z)) - np.repeat(offsets_of(counts)[:-1], counts)
        halves = np.eye(2)[(places + (0 if isinstance(rows, str) else rows)) % 2]
        moments = client_sums(np.einsum("nh,ni,nj->nhij", halves, z, z), counts)
        if not self._passes.criterion.separable:  # each row was given its batch's loss
            moments[..., 1:, 1:] = np.nan
        return moments

    def linear_fits(
        self, form: LinearForm, w: Floats, left_out: Indices, weights: Floats
    ) -> LinearReply:
        assert self._folds is not None
        return self._folds.linear_fits(form, w, left_out, weights)

    def feature_moments(self) -> FeatureMoments:
        assert self._layer is not None
        return affine.feature_moments(self._layer, self._train)

    def _begin(self, w: Floats, mode: Mode, buffers: Buffers | None = None) -> None:
        self._last = None
        self._network.load(w)
        self._network.set_mode(mode, buffers)

    def _batches(self, members: Indices, sampler: Sampler) -> list[Indices | None]:
        ids, sizes = self._passes.ids[members].tolist(), self._sizes[members].tolist()
        return [next(sampler.batches(id, size)) for id, size in zip(ids, sizes, strict=True)]

    def _backward(self, row_weights: Floats, total_weight: float, forward: _Forward) -> Floats:
        passes, flat = self._passes, self._network.flat
        as_tensor = torch.from_numpy(row_weights).to(flat)
        total = flat * (self._l2 * total_weight)
        for chunk, graph in zip(forward.chunks, forward.graphs, strict=True):
            if row_weights[chunk.span].any():  # clients with no weight need no backward pass
                done = graph or passes.forward(self._train, chunk, forward.sampler)
                try:
                    self._network.gradient(done.losses, as_tensor[chunk.span], total)
                except Exception as error:
                    raise passes.blame(self._train, chunk, error) from None
        return total.cpu().numpy()

    def _linear_gradients(self, owners: Indices, row_weights: Floats, totals: Floats) -> Floats:
        """Each owner's gradient, for the price of one. `totals` weigh their L2 terms."""
        assert self._last is not None
        assert self._layer is not None
        passes, flat, last = self._passes, self._network.flat, self._last
        as_tensor = torch.from_numpy(row_weights).to(flat)
        rows = torch.outer(torch.from_numpy(self._l2 * totals).to(flat), flat)
        for chunk, graph in zip(last.chunks, last.graphs, strict=True):
            done = graph or passes.forward(self._train, chunk, last.sampler)
            total = done.losses @ as_tensor[chunk.span].to(done.losses)
            (slopes,) = torch.autograd.grad(total, done.outputs, retain_graph=True)
            passes.seed(self._train, chunk.member, chunk.serial, last.sampler)
            x = passes.take(self._train, chunk.rows).tensors[0]
            affine.add_gradients(self._layer, x, slopes, owners[chunk.span], rows)
        return rows.cpu().numpy()

    def _penalty(self) -> float:
        if not self._l2:
            return 0.0
        w = self._network.flat.cpu().double()
        return self._l2 / 2 * float(w @ w)
