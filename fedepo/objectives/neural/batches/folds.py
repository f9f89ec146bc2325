"""The folds of a worker's training rows. They depend on the seed and the client alone."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.objectives.linear import LinearFits, LinearForm, LinearReply
from fedepo.objectives.neural.batches.store import Rows
from fedepo.splits import TRAIN, VALIDATION, deal_folds


class Folds:
    """Validation rows, if there are any, are the only fold."""

    def __init__(self, data: Mapping[str, Rows], ids: Indices, seed: int) -> None:
        self._train, self._validation = data[TRAIN], data.get(VALIDATION)
        self._ids, self._seed = ids, seed
        self._linear: LinearFits | None = None
        self._first: Rows | None = self._validation

    def training_rows(self) -> Rows:
        """All but the first fold."""
        if self._validation is not None:
            return self._train
        return self._train.select(np.flatnonzero(self._folds != 0)).load()

    def rows(self, fold: int) -> Rows:
        if fold == 0 and self._first is not None:
            return self._first
        rows = self._train.select(np.flatnonzero(self._folds == fold)).load()
        if fold == 0:  # early stopping asks for it again and again
            self._first = rows
        return rows

    def linear_fits(
        self, form: LinearForm, w: Array, left_out: Indices, weights: Array
    ) -> LinearReply:
        """See `Worker.linear_fits`."""
        splits = [self._train] if self._validation is None else [self._train, self._validation]
        owners = np.concatenate([np.repeat(np.arange(len(s.sizes)), s.sizes) for s in splits])
        order = np.argsort(owners, kind="stable")
        if self._linear is None:
            parts = [
                each.take(slice(0, each.offsets[-1])).tensors for each in splits if each.offsets[-1]
            ]
            x, y = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
            self._linear = LinearFits(form, x, y, np.sum([each.offsets for each in splits], axis=0))
        if self._validation is None:
            masks = self._folds == left_out[:, None]
        else:
            masks = np.tile(order >= self._train.offsets[-1], (len(w), 1))
        return self._linear.evaluate(w, masks, weights)

    @cached_property
    def _folds(self) -> Indices:
        if (targets := self._train.targets()) is None:
            targets = np.zeros(self._train.offsets[-1])
        labels = np.split(targets.reshape(len(targets), -1)[:, 0], self._train.offsets[1:-1])
        clients = zip(labels, self._ids.tolist(), strict=True)
        return np.concatenate([deal_folds(*each, self._seed) for each in clients])
