"""Shrinkage: J̃_k = (n_k J_k + m J_pool) / (n_k + m)."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from tests.algorithms.by_hand import STATEFUL
from tests.objectives.neural.oracle import pairs

SIZES, L2, PREFERENCE = np.array([1, 4, 9, 40]), 0.05, np.array([1.0, 1.5, 1.0, 0.8])
DATA = pairs(SIZES, classes=0)


def shrunk(losses, m):
    pooled = sum(n * loss for n, loss in zip(SIZES, losses, strict=True)) / SIZES.sum()
    if m == math.inf:
        return [pooled] * len(SIZES)
    return [(n * loss + m * pooled) / (n + m) for n, loss in zip(SIZES, losses, strict=True)]


def own_losses(w):
    return [np.mean((x.numpy() @ w - y.numpy()) ** 2) + L2 / 2 * w @ w for x, y in DATA]


def train(m, **options):
    model = torch.nn.Linear(5, 1, bias=False).double()
    torch.nn.init.zeros_(model.weight)
    return fedepo.train(model, DATA, l2=L2, shrinkage=m, **{"backend": "local"} | options)


def optimum(m):
    w = cp.Variable(5)
    losses = [
        cp.sum_squares(x.numpy() @ w - y.numpy()) / len(y) + L2 / 2 * cp.sum_squares(w)
        for x, y in DATA
    ]
    weighted = cp.multiply(PREFERENCE, cp.hstack(shrunk(losses, m)))
    return cp.Problem(cp.Minimize(cp.max(weighted))).solve(cp.CLARABEL)


@pytest.mark.parametrize("m", [0.5, 10, 1000, math.inf])
def test_the_optimum_and_the_certificate_are_cvxpys(m):
    result, best = train(m, preference=PREFERENCE), optimum(m)
    assert result.status == "converged"
    assert result.losses == approx(own_losses(result.w))
    assert result.worst_weighted_loss == approx(max(PREFERENCE * shrunk(result.losses, m)))
    assert result.worst_weighted_loss == approx(best, rel=1e-6)
    assert best - 1e-6 < result.lower_bound <= best + 1e-8
    assert result.history[-1]["worst_weighted_loss"] == approx(result.worst_weighted_loss)


@pytest.mark.usefixtures("ray_cluster")
def test_on_ray():
    result = train(10, preference=PREFERENCE, backend="ray", actors=2)
    assert result.worst_weighted_loss == approx(optimum(10), rel=1e-6)


@pytest.mark.parametrize(
    "name",
    sorted(
        ALGORITHMS.keys() - {"fedavg", "propfair", "fedmgda", "fedminmax", "fedprox"} - STATEFUL
    ),
)
def test_every_algorithm_acts_as_on_the_shrunk_functions(name):
    """Those left out weigh clients by their rows, which functions do not have."""

    def objective(k):
        def evaluate(w):
            gradients = [
                2 * (x.numpy() @ w - y.numpy()) @ x.numpy() / len(y) + L2 * w for x, y in DATA
            ]
            return shrunk(own_losses(w), 10)[k], shrunk(gradients, 10)[k]

        return evaluate

    rule = ALGORITHMS[name](**{"precondition": False} if name == "epo-al-plus" else {})
    options = {"algorithm": rule, "rounds": 6, "preference": PREFERENCE}
    plain = fedepo.minimize(list(map(objective, range(4))), np.zeros(5), backend="local", **options)
    assert train(10, **options).w == approx(plain.w, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - STATEFUL))
def test_with_sampling_batches_and_local_steps_the_figures_stay_true(name):
    kind = ALGORITHMS[name]
    algorithm = (
        kind(step_size=0.01, local_steps=2) if "local_steps" in kind.field_names() else kind()
    )
    result = train(10, algorithm=algorithm, rounds=15, clients_per_round=2, batch_size=3)
    assert result.worst_weighted_loss == approx(max(shrunk(own_losses(result.w), 10)))
    assert result.w.any()


def test_the_pool_of_a_sampled_round_is_its_participants():
    seen = []

    class Look(fedepo.Algorithm):
        def step(self, state, clients):
            seen.append((clients.present, clients.losses(state.w)))
            return state

    train(10, algorithm=Look(), rounds=1, clients_per_round=2)
    ((present, losses),) = seen
    own, sizes = np.array(own_losses(np.zeros(5)))[present], SIZES[present]
    assert losses == approx((sizes * own + 10 * sizes @ own / sizes.sum()) / (sizes + 10))


def test_every_client_is_charged_for_the_pooled_gradient():
    assert train(10, algorithm=fedepo.Subgradient(), rounds=3).history[-1]["gradient_steps"] == 12


@pytest.mark.parametrize("m", [-1, math.nan, "much", True])
def test_bad_shrinkage_is_refused(m):
    with pytest.raises(fedepo.InputError, match="shrinkage should be"):
        train(m)
