"""No reported bound lies above the optimum, whatever the scales and offsets."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch import nn

import fedepo


def ridge(seed, dtype, feature_scale, feature_offset, label_offset):
    rng, clients = np.random.default_rng(seed), []
    for size in (3, 12, 25):
        x = feature_scale * (rng.normal(size=(size, 2)) + feature_offset)
        y = label_offset + (x / feature_scale - feature_offset) @ rng.normal(size=2)
        clients.append((x.astype(dtype), (y + 0.1 * rng.normal(size=size)).astype(dtype)))
    return clients


def attained(clients, bias, l2, start):
    """The objective of a good model, in exact arithmetic. The optimum cannot lie above it."""
    data = [(x.astype(float), y.astype(float) - bias) for x, y in clients]
    unit = np.abs(data[-1][0]).mean(0)

    def losses(z):
        w = z[:2] / unit
        return np.array([np.mean((x @ w - y) ** 2) for x, y in data]) + l2 / 2 * w @ w

    z = start * unit
    found = minimize(
        lambda z: z[-1],
        np.append(z, losses(z).max()),
        constraints={"type": "ineq", "fun": lambda z: z[-1] - losses(z)},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 200},
    )
    exact = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])
    w = exact(found.x[:2] / unit)
    errors = [exact(x) @ w + Fraction(bias) - exact(y) for x, y in clients]
    return max(each @ each / len(each) for each in errors) + Fraction(l2) / 2 * (w @ w)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 99),
    dtype=st.sampled_from(["float32", "float64"]),
    scale=st.sampled_from([1e-3, 1.0, 1e3]),
    offset=st.sampled_from([0.0, 1e2, 1e4]),
    bias=st.sampled_from([0.0, 2.0**7, 2.0**14, 2.0**20]),
    l2=st.sampled_from([1e-3, 0.1]),
)
def test_the_bound_is_below_what_a_model_attains(seed, dtype, scale, offset, bias, l2):
    clients, model = (
        ridge(seed, dtype, scale, offset, bias),
        nn.Linear(2, 1).to(getattr(torch, dtype)),
    )
    nn.init.zeros_(model.weight)
    nn.init.constant_(model.bias, bias).requires_grad_(False)
    result = fedepo.train(model, clients, "mse", l2=l2, rounds=80, backend="local", threads=1)
    bounds = [result.lower_bound, *result.history["lower_bound"]]
    highest = np.nanmax(np.array([*bounds, -np.inf], dtype=float))
    assert highest <= attained(clients, bias, l2, result.w)


@pytest.mark.parametrize(("dtype", "gap"), [("float32", 3e-5), ("float64", 2e-8)])
def test_an_ordinary_problem_keeps_its_tight_bound(dtype, gap):
    clients = [(x, (y > 0).astype(int)) for x, y in ridge(0, dtype, 1.0, 0.0, 0.0)]
    loss, model = (
        nn.CrossEntropyLoss(torch.tensor([1.0, 3.0])),
        nn.Linear(2, 2).to(getattr(torch, dtype)),
    )
    result = fedepo.train(model, clients, loss, l2=0.1, shrinkage=5, backend="local")
    assert 0 <= result.gap < gap * result.worst_weighted_loss


@pytest.mark.usefixtures("ray_cluster")
def test_actors_confirm_the_same_bound():
    clients, model = ridge(0, "float64", 1.0, 0.0, 0.0), nn.Linear(2, 1).double()
    here, there = (
        fedepo.train(model, clients, l2=0.1, rounds=5, actors=2, backend=each).lower_bound
        for each in ("local", "ray")
    )
    assert there == pytest.approx(here, rel=1e-9)
