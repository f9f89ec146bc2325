"""Plain torch, one client at a time, against which the fused paths are checked."""

import copy

import numpy as np
import torch
from numpy.testing import assert_allclose
from torch import nn

from fedepo.objectives.neural.build import Given, Learner
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler

WHOLE = Sampler(seed=0, round=1, batch_size=None)
SIZES = (1, 2, 9, 40)


def pairs(sizes=SIZES, shape=(5,), classes=3):
    """Inputs whose mean differs by client, so that mixed statistics would show."""
    rng = np.random.default_rng(0)
    return [
        (
            torch.tensor(rng.normal(client % 3, 1, (size, *shape))),
            torch.tensor(rng.integers(classes, size=size) if classes else rng.normal(size=size)),
        )
        for client, size in enumerate(sizes)
    ]


def seeded(*layers):
    model = (layers[0] if len(layers) == 1 else nn.Sequential(*layers)).double()
    generator = torch.Generator().manual_seed(0)
    for parameter in model.parameters():
        parameter.data.normal_(0, 0.5, generator=generator)
    return model


def mlp(*middle, outputs=3):
    return seeded(nn.Linear(5, 4), *middle, nn.Tanh(), nn.Linear(4, outputs))


def clients_of(model, data, loss=None, l2=0.0):
    given = Given({"train": {f"c{k}": each for k, each in enumerate(data)}}, {}, {})
    return Learner.of(model, loss, l2, 0, None).clients(given)


def trained(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def loss_and_gradient(model, x, y, loss, l2=0.0):
    model = copy.deepcopy(model)
    value = loss(model(x.clone()), y) + l2 / 2 * sum(p.square().sum() for p in trained(model))
    parts = torch.autograd.grad(value, trained(model), materialize_grads=True)
    return value.item(), torch.cat([part.to_dense().flatten() for part in parts]).numpy()


def assert_matches_autograd(model, data, loss, plain=None, given=None):
    """`plain` is the loss as the oracle computes it, and `given` the data as fedepo gets it."""
    expected = [loss_and_gradient(model, x, y, plain or loss, 0.1) for x, y in data]
    losses, gradients = map(np.array, zip(*expected, strict=True))
    clients = clients_of(model, given or data, loss, l2=0.1)
    w, everyone = vector_of(model), np.arange(len(data))
    weights = np.linspace(-1, 2, len(data))
    with clients.open(1, "cpu") as worker:
        assert_allclose(worker.losses(w, everyone, WHOLE), losses, rtol=1e-11)
        assert_allclose(worker.weighted_gradient(weights), weights @ gradients, atol=1e-10)
        assert_allclose(worker.gradients(), gradients, atol=1e-10)
        assert_allclose(worker.weighted_gradient(weights**2), weights**2 @ gradients, atol=1e-10)
        assert_allclose(worker.measure(w, everyone), losses, rtol=1e-11)
        assert_allclose(worker.losses(w, everyone[::2], WHOLE), losses[::2], rtol=1e-11)
    return clients


class Apply(nn.Module):
    """A layer from a function."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)
