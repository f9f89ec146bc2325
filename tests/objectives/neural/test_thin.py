import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn

from fedepo.objectives.base import Draw
from fedepo.objectives.neural import thin
from fedepo.objectives.neural.adoption import adopt
from fedepo.objectives.neural.network import vector_of


@pytest.mark.parametrize("weights", [[1, 2, 3, 4], [0, 1, 0, 0], [1, 0, 0, 2], [0, 0, 1e-3, 0]])
@pytest.mark.parametrize("bias", [True, False])
def test_the_blocked_pass_equals_autograd_client_by_client(weights, bias, monkeypatch):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Flatten(), nn.Linear(150, 7, bias=bias)).double()
    data = {
        str(size): (torch.randn(size, 10, 15).double(), torch.randint(7, (size,)))
        for size in (601, 3, 777, 290)
    }
    calls, apply = [], thin._ThinLinear.apply
    monkeypatch.setattr(thin._ThinLinear, "apply", lambda *a: calls.append(1) or apply(*a))
    clients = adopt(module, data, {}, None, 0.0, 0)
    with clients.open(1, "cpu") as group:
        losses = group.losses(vector_of(module), np.arange(4), Draw(0, 1, None))
        gradient = group.weighted_gradient(np.array(weights, dtype=float))

    expected = torch.stack([nn.functional.cross_entropy(module(x), y) for x, y in data.values()])
    parts = torch.autograd.grad(expected @ torch.tensor(weights, dtype=float), module.parameters())
    assert calls
    assert losses == approx(expected.tolist(), abs=1e-12)
    assert gradient == approx(torch.cat([part.ravel() for part in parts]).numpy(), abs=1e-12)
