from dataclasses import dataclass

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy

import fedepo
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.store import ArrayRows, Rows
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.losses.base import CROSS_ENTROPY
from fedepo.objectives.neural.model.flat import vector_of
from tests.objectives.neural.oracle import WHOLE, loss_and_gradient, mlp, pairs

DATA = pairs((6, 6, 6, 6))
ROWS = ArrayRows(*(torch.cat(part).numpy() for part in zip(*DATA, strict=True)), 6 * np.arange(5))


@dataclass
class Nested(Rows):
    """`ROWS`, with each input cut in two."""

    nest: type
    offsets = ROWS.offsets

    def take(self, rows):
        x, y = ROWS.take(rows).tensors
        parts = {"left": x[:, :2], "right": x[:, 2:]}
        return Batch(parts if self.nest is dict else tuple(parts.values()), y)

    def subset(self, members):
        raise NotImplementedError


class Joining(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = mlp()

    def forward(self, left, right):
        return self.inner(torch.cat([left, right], 1))


@pytest.mark.parametrize("nest", [dict, tuple])
def test_a_worker_takes_nested_inputs(nest):
    clients = TorchClients.of(Joining(), CROSS_ENTROPY, 0.0, list("abcd"), {"train": Nested(nest)})
    losses, gradients = zip(
        *(loss_and_gradient(mlp(), *each, cross_entropy) for each in DATA), strict=True
    )
    w, everyone = vector_of(mlp()), np.arange(4)
    with clients.open(1, "cpu") as worker:
        assert_allclose(worker.losses(w, everyone, WHOLE), losses)
        local = worker.train(w, everyone, WHOLE, fedepo.LocalWork(0.5), np.ones(4), None)
    assert_allclose(local.updates, 0.5 * np.array(gradients), atol=1e-12)


def test_a_selection_is_gathered_only_when_it_is_loaded():
    selected = ROWS.select(np.array([1, 2, 13, 20, 23])).subset(np.array([0, 1, 3]))
    assert len(selected.source.y) == 18
    loaded = selected.load()
    assert loaded.in_place and loaded.offsets.tolist() == [0, 2, 2, 4]
    assert (loaded.x == ROWS.x[[1, 2, 20, 23]]).all()
