import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy

from fedepo.objectives.neural.model import onednn
from fedepo.objectives.neural.model.flat import vector_of
from tests.objectives.neural.oracle import WHOLE, clients_of, loss_and_gradient, pairs, seeded

pytestmark = pytest.mark.skipif(
    not torch.backends.mkldnn.is_available(), reason="torch is built without oneDNN"
)


@pytest.mark.parametrize("row_bits", [1, 20], ids=["some rows", "all rows"])
def test_losses_and_gradients_are_autograds(row_bits, monkeypatch):
    calls, apply = [], onednn._Linear.apply
    monkeypatch.setattr(onednn, "_FEWEST_PRODUCTS", 1)
    monkeypatch.setattr(onednn, "_ROW_BITS", row_bits)
    monkeypatch.setattr(onednn._Linear, "apply", lambda *a: calls.append(1) or apply(*a))
    model = seeded(nn.Linear(5, 4, bias=False), nn.ReLU(inplace=True), nn.Linear(4, 3)).float()
    data, weights = [(x.float(), y) for x, y in pairs()], np.array([1.0, 0.0, -2.0, 3.0])
    losses, gradients = zip(
        *(loss_and_gradient(model, *each, cross_entropy) for each in data), strict=True
    )
    with clients_of(model, data).open(1, "cpu") as worker:
        calls.clear()
        assert_allclose(worker.losses(vector_of(model), np.arange(4), WHOLE), losses, rtol=1e-5)
        assert_allclose(worker.weighted_gradient(weights), weights @ gradients, atol=1e-5)
    assert len(calls) == 2


def test_batches_of_many_sizes_compile_few_kernels(monkeypatch):
    shapes, product = set(), onednn._product
    monkeypatch.setattr(onednn, "_product", lambda x, *a: shapes.add(x.shape) or product(x, *a))
    x, weight = torch.randn(2048, 128), torch.randn(64, 128)
    for rows in range(1024, 2048, 13):
        assert_allclose(onednn.linear(x[:rows], weight), x[:rows] @ weight.T, atol=1e-4)
    assert len(shapes) == 16
