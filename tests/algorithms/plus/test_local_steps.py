import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx

import fedepo
from tests.algorithms.by_hand import Stage, bowls, solve


def test_a_local_gradient_is_the_mean_along_the_path():
    """Steps of ½ halve the way to the anchor, so two steps see 1 and ½ of the first gradient."""
    stage = Stage(fedepo.FedAvg())
    stage.step()
    stage.clients.losses(np.zeros(2))
    gradient, slope = stage.clients.local_gradient(fedepo.LocalWork(0.5, 2), np.array([1.0, 3.0]))
    assert gradient == approx(0.75 * np.array([-2, -12]))
    assert slope == approx(0.75 * np.sqrt((1 * 2**2 + 3 * 4**2) / 4))


def test_a_client_without_weight_does_not_train():
    stage = Stage(fedepo.FedAvg())
    stage.step()
    stage.clients.losses(np.zeros(2))
    before = stage.channel.gradient_steps
    stage.clients.local_gradient(fedepo.LocalWork(0.5, 7), np.array([0.0, 1.0]))
    assert stage.channel.gradient_steps - before == 7


def unlike_clients():
    """Their sizes, curvatures and optima all differ, which is what makes local steps drift."""
    rng = np.random.default_rng(0)
    inputs = [rng.normal(size=(n, 3)) * rng.uniform(0.3, 3, 3) for n in (8, 20, 64)]
    return [(x, x @ rng.normal(size=3)) for x in inputs]


def least_worst(clients, preference, shrinkage):
    w, sizes = cp.Variable(3), np.array([len(y) for _, y in clients])
    own = [cp.sum_squares(x @ w - y) / len(y) for x, y in clients]
    pooled = sum(n * each for n, each in zip(sizes, own, strict=True)) / sizes.sum()
    shrunk = [
        r * (n * each + shrinkage * pooled) / (n + shrinkage)
        for r, n, each in zip(preference, sizes, own, strict=True)
    ]
    return cp.Problem(cp.Minimize(cp.max(cp.hstack(shrunk)))).solve()


@pytest.mark.parametrize("options", [{}, {"shrinkage": 30}])
def test_unlike_clients_reach_the_min_max_optimum(options):
    clients, preference = unlike_clients(), [1.0, 2.0, 0.5]
    torch.manual_seed(0)
    result = fedepo.train(
        torch.nn.Linear(3, 1, bias=False).double(),
        clients,
        algorithm=fedepo.EPOALPlus(local_steps=10),
        preference=preference,
        rounds=500,
        backend="local",
        **options,
    )
    optimum = least_worst(clients, preference, options.get("shrinkage", 0))
    assert result.worst_weighted_loss == approx(optimum, rel=1e-3)
    assert result.lower_bound is None


def test_a_client_with_more_steps_in_an_epoch_does_not_count_for_more():
    """Two rows at 0 and forty at 1, in batches of two: the min-max constant is ½."""
    clients = [(np.ones((n, 1)), np.full(n, at)) for n, at in ((2, 0.0), (40, 1.0))]
    torch.manual_seed(0)
    model, rule = torch.nn.Linear(1, 1, bias=False), fedepo.EPOALPlus(local_epochs=1)
    result = fedepo.train(model, clients, algorithm=rule, rounds=700, batch_size=2, backend="local")
    assert result.w == approx([0.5], abs=0.01)
    assert result.dual == approx([0.5, 0.5], abs=0.05)  # a sum over steps would give 20 to 1


def test_a_start_where_the_gradients_cancel_stays_there():
    result = solve(fedepo.EPOALPlus(local_steps=50), bowls((2, 0), (-2, 0)), 20)
    assert result.w == approx([0, 0]) and "local steps" in result.message


def test_a_tolerance_is_refused():
    with pytest.raises(fedepo.InputError, match="tolerance cannot be honoured"):
        solve(fedepo.EPOALPlus(local_steps=2), tolerance=1e-3)
