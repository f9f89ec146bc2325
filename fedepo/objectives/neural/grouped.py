"""The worker of clients whose rows have groups. All that it returns is summed over its clients."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import nn

from fedepo.arrays import Array, Floats, Indices
from fedepo.metrics.base import Metric, Predictions
from fedepo.metrics.counted import Counted
from fedepo.objectives.groups import Groups
from fedepo.objectives.linear import LinearForm, LinearReply
from fedepo.objectives.neural.batches.folds import Folds
from fedepo.objectives.neural.batches.store import Rows, offsets_of, rows_of
from fedepo.objectives.neural.certificate import precise_tangent
from fedepo.objectives.neural.evaluate import losses_and_mass
from fedepo.objectives.neural.gradients.forward import ChunkedForward
from fedepo.objectives.neural.model.flat import with_vector
from fedepo.objectives.neural.scoring import plain_group_sums
from fedepo.objectives.neural.worker import TorchWorker
from fedepo.objectives.worker import Buffers, Sampler, Variant
from fedepo.randomness import Purpose, stream
from fedepo.splits import TRAIN


class GroupedWorker(TorchWorker):
    """`by_group("losses", …)` calls `group_losses`, and so on. A group's loss is sum / mass."""

    def __init__(
        self,
        module: nn.Module,
        passes: ChunkedForward,
        data: Mapping[str, Rows],
        l2: float,
        metrics: Sequence[Metric],
        groups: Groups,
    ) -> None:
        super().__init__(module, passes, data, l2, metrics)
        self._groups, self._count, self._ids = groups, len(groups.names), groups.ids[TRAIN]

    def by_group(self, request: str, members: Indices, *arguments: Any) -> Any:
        return getattr(self, f"group_{request}")(members, *arguments)

    def prepare(self, variant: Variant | None) -> None:
        if variant is not None and self._groups.optimised:
            ids = self._passes.ids
            self._folds = self._folds or Folds(self._data, ids, variant.seed, self._groups)
            self._ids = self._groups.ids[TRAIN][self._folds.kept if variant.holds_out else ...]
        super().prepare(variant)

    def group_losses(self, members: Indices, w: Floats, sampler: Sampler) -> Floats:
        """The sums and the masses. A row of a batch stands for its share of its cell."""
        ids, batches, scale = self._ids, None, None
        if sampler.batch_size is not None:
            batches, rows, scales = zip(*(self._batch(k, sampler) for k in members), strict=True)
            ids, scale = ids[np.concatenate(rows)], np.concatenate(scales)
        elif len(members) < len(self._sizes):
            ids = ids[rows_of(self._train.offsets, members)]
        losses, mass = self._forward(w, members, sampler, batches)
        if scale is not None:
            losses, mass = losses * scale, mass * scale
        sums = self._sums(ids, losses, mass)
        self._last_rows = ids, scale, sums[1]
        return sums

    def group_gradient(self, members: Indices, weights: Floats) -> Floats:
        """Of Σ weights_a · (group a's sum) in the last `group_losses`."""
        assert self._last is not None
        ids, scale, mass = self._last_rows
        row_weights = weights[ids] if scale is None else weights[ids] * scale
        return self._backward(row_weights, float(weights @ mass), self._last)

    def group_gradients(self, members: Indices) -> Floats:
        """Of each group's sum in the last `group_losses`, for a linear model."""
        ids, scale, mass = self._last_rows
        return self._linear_gradients(ids, np.ones(len(ids)) if scale is None else scale, mass)

    def group_measure(self, members: Indices, w: Floats) -> Floats:
        self._begin(w, "measure" if self._passes.profile.random else "train")
        losses, mass, _ = losses_and_mass(self._passes, self._train, members)
        return self._sums(self._ids[rows_of(self._train.offsets, members)], losses, mass)

    def group_tangent(self, members: Indices, w: Floats, weights: Floats) -> Floats:
        row_weights = weights[self._ids[rows_of(self._train.offsets, members)]]
        arguments = self._module, self._passes, self._train, self._l2, w, members
        return precise_tangent(*arguments, lambda *_: row_weights)

    def group_moments(
        self, members: Indices, models: Sequence[tuple[Floats, Buffers]], rows: int | str
    ) -> tuple[Floats, Floats]:
        """`loss_moments` of the rows' own terms, and the masses."""
        assert self._folds is not None
        if isinstance(rows, str):
            data, ids = self._data[rows], self._groups.ids[rows]
        else:
            data, ids = self._folds.rows(rows), self._folds.groups_in(rows)
        ids, counts = ids[rows_of(data.offsets, members)], data.sizes[members]
        z = np.ones((len(ids), 1 + len(models)))
        for column, (w, buffers) in enumerate(models, 1):
            self._begin(w, "eval", buffers)
            z[:, column], mass, _ = losses_and_mass(self._passes, data, members)
        z[:, 0] = mass != 0
        starts = offsets_of(counts)[:-1] - self._passes.ids[members]
        halves = (np.arange(len(z)) - np.repeat(starts, counts)) % 2
        moments = np.zeros((len(self._groups.all_names), 2, z.shape[1], z.shape[1]))
        np.add.at(moments, (ids, halves), z[:, :, None] * z[:, None])
        return moments[: self._count], self._totals(ids, mass)

    def group_linear_sizes(self, members: Indices, left_out: Indices) -> Floats:
        """Fits × groups: the rows that each fit trains on."""
        assert self._folds is not None
        return np.array([self._totals(self._ids, ~each) for each in self._folds.masks(left_out)])

    def group_linear_fits(
        self, members: Indices, form: LinearForm, *arguments: Array
    ) -> LinearReply:
        assert self._folds is not None
        return self._folds.linear_fits(form, *arguments)

    def group_scores(
        self, members: Indices, w: Floats, buffers: Buffers
    ) -> tuple[Floats, list[tuple[str, int, Counted]]]:
        """Of the returned module: splits × (sum, mass) × all groups; and their predictions."""
        self._begin(w, "eval", buffers)
        module = with_vector(self._module, w, buffers).to(self._network.device)
        sums = np.zeros((len(self._data), 2, len(self._groups.all_names)))
        parts: dict[tuple[str, int], list[Predictions]] = defaultdict(list)
        for own, (split, data) in zip(sums, self._data.items(), strict=True):
            if (ids := self._groups.ids.get(split)) is not None:
                penalty = self._penalty() if split == TRAIN else 0.0
                cells = plain_group_sums(module, self._passes, data, members, ids, self._metrics)
                for group, (total, mass, predictions) in cells:
                    own[:, group] += total + penalty * mass, mass
                    parts[split, group] += predictions if self._metrics else []
        predictor = self._passes.criterion.predictor
        return sums, [
            (*key, Counted.of(predictor.merged(own)))
            for key, own in parts.items()
            if own and predictor
        ]

    def _batch(self, member: int, sampler: Sampler) -> tuple[Indices | None, Indices, Floats]:
        """The usual batch and a row of each group that it missed; where they lie; their scales."""
        start, end = self._train.offsets[member : member + 2].tolist()
        assert sampler.batch_size is not None
        if end - start <= sampler.batch_size:
            return None, np.arange(start, end), np.ones(end - start)
        client = int(self._passes.ids[member])
        order = stream(sampler.seed, Purpose.BATCH, sampler.round, client).permutation(end - start)
        _, firsts, cells, sizes = np.unique(self._ids[start + order], True, True, True)
        taken = np.union1d(np.arange(sampler.batch_size), firsts)
        batch, cells = order[taken], cells[taken]
        return batch, start + batch, (sizes / np.bincount(cells))[cells]

    def _sums(self, ids: Indices, losses: Floats, mass: Floats) -> Floats:
        masses = self._totals(ids, mass)
        return np.array([self._totals(ids, losses) + self._penalty() * masses, masses])

    def _totals(self, ids: Indices, values: Array) -> Floats:
        return np.bincount(ids, values, self._count)[: self._count].astype(np.float64, copy=False)
