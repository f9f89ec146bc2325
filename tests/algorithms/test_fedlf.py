import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx

import fedepo
from fedepo import FedLF
from tests.algorithms.by_hand import PAIR, Stage, bowls, solve


def nearest(vectors):
    weights = cp.Variable(len(vectors), nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(weights @ vectors)), [cp.sum(weights) == 1]).solve()
    return weights.value @ vectors


def unit(vector):
    return vector / np.linalg.norm(vector)


def test_one_round_by_hand():
    # J = (2, 8) gives a = (−12, 3) / 17, and g_P = (24, −12) / (17 √136). The nearest point of the
    # hull is on the edge from g_P to g₀ = (−2, 0), so d is normal to that edge.
    edge = np.array([24, -12]) / (17 * 136**0.5) - [-2, 0]
    expected = 0.5 * 5**0.5 * unit(np.array([-edge[1], edge[0]]))
    assert solve(FedLF(0.5, rescale=False)).w == approx(expected)
    # Two steps give δ = 0.75 a_k, where one gives 0.5 a_k.
    assert solve(FedLF(0.5, rescale=False, local_steps=2)).w == approx(1.5 * expected)


def test_one_round_with_rescaling_by_hand():
    # All are 3 long: (−3, 0), (0, −3) and (12, −3) / √17. d is the midpoint of the outer two.
    d = np.array([12 / 17**0.5 - 3, -3 / 17**0.5])
    assert solve(FedLF(0.5)).w == approx(-0.5 * 5**0.5 * unit(d))


def test_an_absentee_is_protected_for_as_many_rounds_as_it_takes_to_see_all():
    stage = Stage(FedLF(0.5, rescale=False), PAIR, clients_per_round=1)
    assert stage.step([0]).w == approx([1, 0])
    # The hull of (1, −4) and (−2, 0) is nearest at (−32, −24) / 25.
    assert stage.step([1]).w == approx([1, 0] + 0.5 * 17**0.5 * np.array([0.8, 0.6]))
    for protected in (True, False):  # M / m = 2
        before = stage.state.w
        assert (stage.step([1]).w != approx((before + np.array([0, 4])) / 2)) == protected


def test_each_tensor_of_a_torch_model_has_its_own_direction():
    torch.manual_seed(0)
    model = torch.nn.Linear(6, 8).double()
    clients = [(torch.randn(9, 6).double(), torch.randn(9, 8).double() + k) for k in range(3)]
    losses = [torch.nn.functional.mse_loss(model(x), y) for x, y in clients]
    layers = zip(*(torch.autograd.grad(each, model.parameters()) for each in losses), strict=True)
    layers = [torch.stack(each).flatten(1).numpy() for each in layers]
    v = np.array([each.item() for each in losses])
    a = (v.sum() / (v @ v) * v - 1) / (3**0.5 * np.linalg.norm(v))
    d = np.concatenate([nearest(np.vstack([g, a @ g])) for g in layers])
    step = 0.1 * np.linalg.norm(np.hstack(layers).mean(0)) * unit(d)
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    rule = FedLF(0.1, rescale=False)
    result = fedepo.train(model, clients, loss="mse", algorithm=rule, rounds=1, backend="local")
    assert result.w == approx(start - step, abs=1e-5)


@pytest.mark.parametrize("layers", [(1, 2), (2, 1), (1, 1, 1)])
def test_a_layer_without_a_direction_joins_its_neighbour(layers):
    # The losses are equal, and the clients pull apart in the first and the last coordinate.
    stage = Stage(FedLF(0.5), bowls((1, 2, 1), (-1, 2, -1)), (0.0, 0.0, 0.0))
    job = stage.channel.job
    stage.channel.job = dataclasses.replace(job, setting=job.setting._replace(layers=layers))
    assert stage.step().w == approx([0, 1, 0])


def test_descent_goes_first_where_every_descent_widens_the_angle():
    # J = (0.5, 4.5) and g = (−1, −3). Towards both minima the ratio of the losses grows.
    assert solve(FedLF(0.25), bowls((1,), (3,)), w0=[0.0]).w == approx([0.5])


def test_no_step_is_taken_where_no_direction_suits_all():
    assert solve(FedLF(), bowls((1, 0), (-3, 0)), 5).w.tolist() == [0, 0]
