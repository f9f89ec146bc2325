"""The folds of a worker's training rows. They depend on the seed and the client alone."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.objectives.groups import Groups
from fedepo.objectives.linear import LinearFits, LinearForm, LinearReply
from fedepo.objectives.neural.batches.store import Rows
from fedepo.splits import FOLDS, TRAIN, VALIDATION, deal_folds


class Folds:
    """Validation rows, if there are any, are the only fold."""

    def __init__(
        self, data: Mapping[str, Rows], ids: Indices, seed: int, groups: Groups | None = None
    ) -> None:
        """With `groups`, those are spread over the folds, and take the clients' place in fits."""
        self._train, self._validation = data[TRAIN], data.get(VALIDATION)
        self._ids, self._seed, self._groups = ids, seed, groups
        self._linear: LinearFits | None = None
        self._first: Rows | None = self._validation

    @property
    def kept(self) -> Array:
        """True for the training rows outside the first fold."""
        return ~self.masks(np.zeros(1, int))[0]

    def masks(self, left_out: Indices) -> Array:
        """For each of some folds, true for the training rows in it."""
        if self._validation is not None:
            return np.zeros((len(left_out), self._train.offsets[-1]), dtype=bool)
        return np.asarray(self.dealt == left_out[:, None])

    def groups_in(self, fold: int) -> Indices:
        """The group of each of `rows(fold)`."""
        assert self._groups is not None
        ids = self._groups.ids
        return ids[TRAIN][self.dealt == fold] if self._validation is None else ids[VALIDATION]

    def group_sizes(self) -> tuple[Indices, Indices]:
        """Each group's number of training rows in the first fold, and in any."""
        assert self._groups is not None
        ids, count = self._groups.ids[TRAIN], len(self._groups.names)
        first, held = ids[self.dealt == 0], ids[self.dealt < FOLDS]
        return np.bincount(first, None, count), np.bincount(held, None, count)

    def training_rows(self) -> Rows:
        if self._validation is not None:
            return self._train
        return self._train.select(np.flatnonzero(self.kept)).load()

    def rows(self, fold: int) -> Rows:
        if fold == 0 and self._first is not None:
            return self._first
        rows = self._train.select(np.flatnonzero(self.dealt == fold)).load()
        if fold == 0:  # early stopping asks for it again and again
            self._first = rows
        return rows

    def linear_fits(
        self,
        form: LinearForm,
        w: Array,
        left_out: Indices,
        weights: Array,
        sizes: Array | None = None,
    ) -> LinearReply:
        """See `Worker.linear_fits`, and `LinearFits.evaluate` for `sizes`."""
        splits = {TRAIN: self._train} | ({VALIDATION: self._validation} if self._validation else {})
        if self._linear is None:
            if self._groups is None:
                count = len(self._ids)
                owners = np.concatenate(
                    [np.repeat(np.arange(count), s.sizes) for s in splits.values()]
                )
            else:
                count = len(self._groups.names)
                owners = np.concatenate([self._groups.ids[split] for split in splits])
            order = np.argsort(owners, kind="stable")
            offsets = np.searchsorted(owners[order], np.arange(count + 1))
            self._order = order = order[: offsets[-1]]  # without groups that training lacks
            parts = [
                s.take(slice(0, s.offsets[-1])).tensors for s in splits.values() if s.offsets[-1]
            ]
            x, y = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
            self._linear = LinearFits(form, x, y, offsets)
        if self._validation is None:
            masks = self.dealt[self._order] == left_out[:, None]
        else:
            masks = np.tile(self._order >= self._train.offsets[-1], (len(w), 1))
        return self._linear.evaluate(w, masks, weights, sizes)

    @cached_property
    def dealt(self) -> Indices:
        """Each training row's fold."""
        if (targets := self._train.targets()) is None:
            targets = np.zeros(self._train.offsets[-1])
        labels, groups = targets.reshape(len(targets), -1)[:, 0], self._groups
        if groups is not None:
            labels = groups.ids[TRAIN] * len(labels) + np.unique(labels, return_inverse=True)[1]
        clients = zip(np.split(labels, self._train.offsets[1:-1]), self._ids.tolist(), strict=True)
        folds = np.concatenate([deal_folds(*each, self._seed) for each in clients])
        return folds if groups is None else np.where(groups.spared, FOLDS, folds)
