"""Rows that each have a weight. It travels with the target, as the pair (target, weight)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from fedepo.arrays import Array, Indices, digest
from fedepo.errors import InputError
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.forms import by_index
from fedepo.objectives.neural.batches.samples import numbers
from fedepo.objectives.neural.batches.store import Rows, rows_of


@dataclass
class WeightedRows(Rows):
    source: Rows
    weights: Array

    def __post_init__(self) -> None:
        source = self.source
        self.offsets, self.in_place = source.offsets, source.in_place
        self.lazy, self.random, self.padded = source.lazy, source.random, source.padded

    @classmethod
    def of(cls, source: Rows, by_client: Sequence[Array], dtype: str, unit: float | None) -> Self:
        """Only ratios matter, and float32 holds these: to `unit`, or to each client's own mean."""
        scaled = [each / (unit or each.mean()) if len(each) else each for each in by_client]
        return cls(source, np.concatenate(scaled, dtype=dtype))

    def targets(self) -> Array | None:
        return self.source.targets()

    def take(self, rows: slice | Indices) -> Batch:
        batch = self.source.take(rows)
        return Batch(batch.inputs, (batch.targets, torch.tensor(self.weights[rows])))

    def subset(self, members: Indices) -> Self:
        return type(self)(self.source.subset(members), self.weights[rows_of(self.offsets, members)])

    def load(self) -> Rows:
        return WeightedRows(self.source.load(), self.weights)

    def select(self, rows: Indices) -> Rows:
        return WeightedRows(self.source.select(rows), self.weights[rows])

    def fingerprint(self) -> str:
        return self.source.fingerprint() + digest([self.weights])


def weights_from(given: Mapping[str, Any], clients: Mapping[str, Any], rows: Rows) -> list[Array]:
    """`clients` is the data as it was given. A client that `given` lacks has weights of 1."""
    return [
        np.ones(size) if given.get(name) is None else _checked(given[name], data, size, name)
        for (name, data), size in zip(clients.items(), rows.sizes.tolist(), strict=True)
    ]


def _checked(given: Any, data: Any, size: int, name: str) -> Array:
    place = f'sample_weight of client "{name}"'
    weights = numbers(by_index(given, data, place), place).astype(np.float64)
    if weights.shape != (size,):
        raise InputError(f"{place} has shape {weights.shape}, but the client has {size:,} rows.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise InputError(f"{place} should be finite numbers of at least 0, and not all 0.")
    return weights
