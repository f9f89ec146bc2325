import numpy as np
import pytest
import torch
from pytest import approx
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import CosineAnnealingLR, LambdaLR

from fedepo import AFL, TERM, FedAvg, GroupDRO
from tests.algorithms.by_hand import solve

ROUNDS, W0 = 25, [1.0, -2.0]
OPTIMIZERS = {
    "sgd": lambda w: SGD([w], 0.05),
    "momentum": lambda w: SGD([w], 0.05, momentum=0.8),
    "adam": lambda w: Adam([w], 0.05, betas=(0.8, 0.999)),
}
SCHEDULES = {
    "constant": lambda optimizer: LambdaLR(optimizer, lambda done: 1),
    "cosine": lambda optimizer: CosineAnnealingLR(optimizer, ROUNDS),
    "inverse-sqrt": lambda optimizer: LambdaLR(optimizer, lambda done: (1 + done / 100) ** -0.5),
}


def objective(w):
    return np.cosh(w).sum(), np.sinh(w)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_one_client_follows_torch(name, schedule):
    w = torch.tensor(W0, dtype=torch.float64, requires_grad=True)
    optimizer = OPTIMIZERS[name](w)
    scheduler = SCHEDULES[schedule](optimizer)
    for _ in range(ROUNDS):
        optimizer.zero_grad()
        w.cosh().sum().backward()
        optimizer.step()
        scheduler.step()
    server = {"optimizer": name, "schedule": schedule} | (
        {} if name == "sgd" else {"momentum": 0.8}
    )
    for algorithm in (
        FedAvg(0.05, **server),
        FedAvg(0.7, local_epochs=1, server_step_size=0.05, **server),
        AFL(0.05, output="last", **server),
        GroupDRO(0.05, **server),
        TERM(0.05, **server),
    ):
        result = solve(algorithm, [objective], ROUNDS, W0)
        assert result.w == approx(w.detach().numpy(), abs=1e-12), algorithm


@pytest.mark.parametrize(
    ("kind", "hook"),
    [(FedAvg, "server_step"), (TERM, "descend"), (GroupDRO, "descend")],
)
def test_a_subclass_may_take_the_servers_step_itself(kind, hook):
    own = type("Own", (kind,), {hook: lambda self, w, gradient, moments, *_: (w + 1, moments)})
    assert list(solve(own(), rounds=3).w) == [3, 3]
