"""`epo-al-plus` on linear torch models. Optima come from CVXPY."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx
from sklearn.datasets import load_wine
from torch import nn
from torch.nn.utils import prune

import fedepo
from fedepo.algorithms.plus import sqp
from fedepo.objectives.neural import affine

L2, FEATURES = 0.001, 6
OUTPUTS = {"mse": 1, "cross-entropy": 3}
PLAIN = fedepo.EPOALPlus(precondition=False)


def table(loss, seed, count=4, rows=40):
    """Correlated features whose units range from 0.01 to 1,000, most of them far from zero."""
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(FEATURES, FEATURES)) + 2
    units, offsets = np.geomspace(0.01, 1000, FEATURES), rng.normal(size=FEATURES) * 10
    truth, clients = rng.normal(size=(FEATURES, OUTPUTS[loss])), []
    for _ in range(count):
        z = rng.normal(size=(rows, FEATURES)) + rng.normal(size=FEATURES) / 2
        scores = z @ (truth + rng.normal(size=truth.shape) / 2) + rng.normal(size=(rows, 1))
        y = scores[:, 0] if loss == "mse" else (scores + rng.gumbel(size=scores.shape)).argmax(1)
        clients.append(((z @ mixing + offsets) * units, y))
    return clients


def optimum(clients, loss, l2=L2, bias=True, weights=None, share=None):
    clients = [(np.c_[x, np.ones((len(x), int(bias)))], y) for x, y in clients]
    units = np.abs(clients[0][0]).mean(0)  # only the solver's variable is scaled
    scaled = cp.Variable((len(units), OUTPUTS[loss]))
    means = []
    for k, (x, y) in enumerate(clients):
        out = x / units @ scaled
        if loss == "mse":
            rows = cp.square(out[:, 0] - y)
        else:
            rows = cp.log_sum_exp(out, 1) - cp.sum(cp.multiply(np.eye(3)[y], out), 1)
        means.append(cp.mean(rows) if weights is None else weights[k] / weights[k].sum() @ rows)
    most = round(len(means) * share) if share else 1
    penalty = l2 / 2 * cp.sum_squares(cp.multiply(scaled, 1 / units[:, None]))
    goal = cp.sum_largest(cp.hstack(means), most) / most + penalty
    return cp.Problem(cp.Minimize(goal)).solve(solver=cp.CLARABEL)


def train(clients, loss, dtype=torch.float64, bias=True, **options):
    torch.manual_seed(0)
    model = nn.Linear(FEATURES, OUTPUTS[loss], bias, dtype=dtype)
    return fedepo.train(model, clients, loss, **{"l2": L2, "backend": "local"} | options)


def assert_soon_at(result, value):
    assert result.history["worst_weighted_loss"][:40].min() <= 1.001 * value
    assert result.worst_weighted_loss == approx(value, rel=1e-3 if result.w.itemsize == 4 else 1e-4)
    assert result.lower_bound is None or result.lower_bound <= value * (1 + 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", OUTPUTS)
def test_raw_correlated_features_take_at_most_40_rounds(loss, seed, dtype):
    clients = table(loss, seed, count=(2, 4, 20)[seed])
    assert_soon_at(train(clients, loss, dtype), optimum(clients, loss))


def test_the_same_table_takes_longer_without():
    clients = table("cross-entropy", 1)
    plain = train(clients, "cross-entropy", algorithm=PLAIN, rounds=40)
    assert plain.worst_weighted_loss > 1.1 * optimum(clients, "cross-entropy")


@pytest.mark.parametrize("options", [{"bias": False}, {"l2": 0.0}, {"l2": 1.0}], ids=str)
@pytest.mark.parametrize("loss", OUTPUTS)
def test_other_linear_models(loss, options):
    clients = table(loss, 3)
    assert_soon_at(train(clients, loss, **options), optimum(clients, loss, **options))


def test_a_constant_and_a_repeated_feature():
    clients = table("mse", 4)
    for x, _ in clients:
        x[:, 0], x[:, 1] = 7, x[:, 4]
    assert_soon_at(train(clients, "mse"), optimum(clients, "mse"))


def test_a_client_without_weight_does_not_hold_up_the_steps():
    x, y = load_wine(return_X_y=True)
    clients = [(x[y == k], y[y == k]) for k in range(3)]
    torch.manual_seed(0)
    result = fedepo.train(nn.Linear(13, 3), clients, l2=1e-4, rounds=40, backend="local")
    assert result.worst_weighted_loss < 1.001 * optimum(clients, "cross-entropy", l2=1e-4)


@pytest.mark.parametrize("rule", [fedepo.EPOALPlus(), fedepo.FedMDFG()], ids=lambda rule: rule.name)
def test_a_layer_whose_bias_comes_before_its_weights(rule):
    """As pruning leaves it."""
    clients, usual = table("mse", 0), nn.Linear(FEATURES, 1, dtype=torch.float64)
    pruned = prune.remove(prune.identity(copy.deepcopy(usual), "weight"), "weight")
    options = {"l2": L2, "rounds": 6, "backend": "local"}
    plain = PLAIN if isinstance(rule, fedepo.EPOALPlus) else rule
    found = fedepo.train(pruned, clients, algorithm=rule, **options)
    assert found.losses == approx(fedepo.train(usual, clients, algorithm=plain, **options).losses)


def test_weighted_rows():
    clients = table("cross-entropy", 5)
    weights = list(np.random.default_rng(0).exponential(size=(4, 40)))
    result = train(clients, "cross-entropy", sample_weight=weights)
    assert_soon_at(result, optimum(clients, "cross-entropy", weights=weights))


def test_groups_that_cut_across_clients():
    clients, groups = table("cross-entropy", 6), np.random.default_rng(0).integers(3, size=(4, 40))
    x, y = (np.concatenate(each) for each in zip(*clients, strict=True))
    by_group = [(x[groups.ravel() == g], y[groups.ravel() == g]) for g in range(3)]
    result = train(clients, "cross-entropy", groups=list(groups))
    assert_soon_at(result, optimum(by_group, "cross-entropy"))


@pytest.mark.parametrize("share", [0.25, 1.0])
def test_the_worst_share(share):
    clients = table("mse", 7, count=8)
    result = train(clients, "mse", algorithm=fedepo.EPOALPlus(worst_share=share), rounds=40)
    worst = np.sort(result.losses)[-round(8 * share) :].mean()
    assert worst == approx(optimum(clients, "mse", share=share), rel=1e-5)


def test_rows_that_are_read_one_by_one():
    clients = table("cross-entropy", 8)
    samples = [list(zip(torch.tensor(x), torch.tensor(y), strict=True)) for x, y in clients]
    lazy = [torch.utils.data.Subset(each, range(40)) for each in samples]
    assert_soon_at(train(lazy, "cross-entropy", rounds=40), optimum(clients, "cross-entropy"))


@pytest.mark.parametrize(
    ("module", "limit"), [(affine, "_MOST_DENSE"), (sqp, "_MOST_NUMBERS")], ids=["wide", "many"]
)
def test_the_cheaper_forms_reach_the_same_optimum(module, limit, monkeypatch):
    monkeypatch.setattr(module, limit, 0)
    clients = table("cross-entropy", 9)
    result = train(clients, "cross-entropy", rounds=400)
    assert result.worst_weighted_loss == approx(optimum(clients, "cross-entropy"), rel=1e-4)


@pytest.mark.parametrize(("dense", "products"), [(FEATURES, 7 * 8 // 2), (0, 7)])
def test_moments_are_counted_once(dense, products, monkeypatch):
    monkeypatch.setattr(affine, "_MOST_DENSE", dense)
    sent = train(table("mse", 0), "mse", rounds=3).history["bytes"]
    # Each of 4 clients gets 7 weights, and sends a loss and a gradient: in round 1, two.
    usual, moments = 4 * (7 + 1 + 7), 4 * (1 + 7 + products)
    assert sent[0] == 8 * (usual + 4 * 7 + moments)
    assert sent[2] - sent[1] == 8 * usual


def test_rows_that_many_models_fit_are_left_to_plain_descent():
    clients = table("cross-entropy", 0, count=2, rows=8)
    found, plain = (
        train(clients, "cross-entropy", l2=0.0, rounds=10, algorithm=each)
        for each in (fedepo.EPOALPlus(), PLAIN)
    )
    assert np.array_equal(found.w, plain.w)


def test_an_interrupted_run_goes_on_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    clients = table("cross-entropy", 1)
    train(clients, "cross-entropy", rounds=4, out=tmp_path)
    resumed = train(clients, "cross-entropy", rounds=9, out=tmp_path, resume=True)
    whole = train(clients, "cross-entropy", rounds=9)
    assert np.array_equal(resumed.w, whole.w)
    assert np.array_equal(resumed.history["bytes"], whole.history["bytes"])


@pytest.mark.parametrize("actors", [2, "per-client"])
def test_actors_that_load_their_own_rows(actors, ray_cluster):
    clients = table("cross-entropy", 1, count=3)
    loaders = [lambda rows=rows: rows for rows in clients]
    result = train(loaders, "cross-entropy", backend="ray", actors=actors)
    assert_soon_at(result, optimum(clients, "cross-entropy"))
