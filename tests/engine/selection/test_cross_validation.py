"""`generalize` on small linear models."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from torch import nn

import fedepo
from fedepo.splits import FOLDS, deal_folds, first_fold_sizes


def regression(sizes, slopes, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    inputs = [rng.normal(size=(size, 3)) for size in sizes]
    return [
        (x, slope * x[:, 0] + x[:, 1] + noise * rng.normal(size=len(x)))
        for x, slope in zip(inputs, slopes, strict=True)
    ]


def classification(sizes, classes, seed=0):
    data = regression(sizes, np.linspace(-1, 1, len(sizes)), seed)
    return [(x, np.digitize(y, np.linspace(-1, 1, classes + 1)[1:-1])) for x, y in data]


def train(data, outputs=1, bias=True, **options):
    options = {"generalize": True, "backend": "local", "threads": 1} | options
    model = nn.Linear(3, outputs, bias).double()
    return fedepo.train(model, data, **options)


def choice(result):
    (row,) = result.selection.query("chosen").itertuples()
    return row


def held_out_losses(data, fit):
    """Each client's mean loss over five folds. `fit` gives a function from rows to their losses."""
    folds = [deal_folds(y, k, seed=0) for k, (_, y) in enumerate(data)]
    sums = np.zeros(len(data))
    for fold in range(FOLDS):
        losses = fit([(x[f != fold], y[f != fold]) for (x, y), f in zip(data, folds, strict=True)])
        sums += [
            losses(x[f == fold], y[f == fold]).sum() for (x, y), f in zip(data, folds, strict=True)
        ]
    return sums / [len(y) for _, y in data]


@pytest.mark.parametrize(("outputs", "classes"), [(1, 0), (1, 2), (2, 2), (3, 3)])
def test_the_pooled_candidates_score_as_scikit_learns_fits_do(outputs, classes):
    sizes, l2 = (30, 45, 80), 0.05
    data = classification(sizes, classes) if classes else regression(sizes, (1, 1, -1))

    def fit(clients):
        x, y = map(np.concatenate, zip(*clients, strict=True))
        if not classes:
            model = Ridge(l2 * len(y) / 2, fit_intercept=False).fit(x, y)
            return lambda x, y: (model.predict(x) - y) ** 2
        inverse = (2 if outputs == 2 else 1) / (l2 * len(y))
        model = LogisticRegression(C=inverse, fit_intercept=False, tol=1e-10).fit(x, y)
        return lambda x, y: -model.predict_log_proba(x)[np.arange(len(y)), y]

    losses = held_out_losses(data, fit)
    (pooled,) = train(data, outputs, False, l2=l2).selection.query("baseline").itertuples()
    assert (pooled.objective, pooled.l2) == ("pooled", l2)
    assert pooled.overall_loss == approx(np.average(losses, weights=sizes), rel=3e-3)
    assert pooled.score == approx(losses.max() + pooled.overall_loss / 2, rel=3e-3)


def min_max(clients, l2, shrinkage, share, preference):
    w, sizes = cp.Variable(4), np.array([len(y) for _, y in clients])
    own = cp.hstack([cp.sum_squares(x @ w[:3] + w[3] - y) / len(y) for x, y in clients])
    pooled = sizes @ own / sizes.sum()
    shrunk = (
        cp.multiply(sizes / (sizes + shrinkage), own) + shrinkage / (sizes + shrinkage) * pooled
    )
    weighted = cp.multiply(preference, shrunk + l2 / 2 * cp.sum_squares(w))
    worst = round(share * len(sizes))
    cp.Problem(cp.Minimize(cp.sum_largest(weighted, worst) / worst)).solve(cp.CLARABEL)
    return w.value


@pytest.mark.parametrize(
    ("name", "shrinkage", "share"), [("shrinkage 30, worst 50 %", 30, 0.5), ("min-max", 0, 0.25)]
)
def test_the_fair_candidates_score_as_cvxpys_fits_do(name, shrinkage, share):
    data, preference = regression((20, 35, 60, 90), (-1, 2, 1, 1)), np.array([1, 1.5, 1, 1])

    def fit(clients):
        w = min_max(clients, 0.1, shrinkage, share, preference)
        return lambda x, y: (x @ w[:3] + w[3] - y) ** 2

    table = train(data, l2=0.1, preference=preference).selection.set_index("objective")
    assert table.worst_loss[name] == approx(max(preference * held_out_losses(data, fit)), rel=1e-2)


def test_a_real_difference_is_served_and_the_model_is_the_optimum_of_the_choice():
    sizes, slopes = (900, 900, 900, 150), (1, 1, 1, -1)
    data, test = regression(sizes, slopes), regression((2000,) * 4, slopes, seed=1)
    result = train(data, test=test)
    chosen, found = choice(result), result.generalization["against_pooled"]
    share = 0.25 if math.isnan(chosen.worst_share) else chosen.worst_share
    assert result.w == approx(
        min_max(data, chosen.l2, chosen.shrinkage, share, np.ones(4)), abs=1e-3
    )
    assert result.status == "converged" and result.gap < 1e-6
    # By hand: a slope of 0 costs everybody 1.25, and the pooled slope of 0.89 the last client 3.8.
    worst = max(client.test_loss for client in result.clients)
    assert worst == approx(1.25, rel=0.15) and found["worst_clients"]["fair"] == approx(worst)
    assert found["worst_clients"]["pooled"] == approx(3.8, rel=0.1)
    assert "larger than the noise" in result.message and "test rows" in result.message


def test_luck_is_not_served():
    sizes, slopes = (400, 8, 8, 8, 8, 8), (1,) * 6
    worst = {"chosen": [], "min-max": []}
    for seed in range(5):
        data, test = regression(sizes, slopes, seed), regression((1000,) * 6, slopes, seed + 9)
        for name, losses in worst.items():
            result = train(data, test=test, generalize=name == "chosen")
            losses.append(max(client.test_loss for client in result.clients))
    assert np.mean(worst["chosen"]) < 0.29 < np.mean(worst["min-max"])  # the noise alone is 0.25


def test_many_small_alike_clients_do_not_get_a_timid_model():
    def draw(rng, rows):
        x = rng.normal(size=(rows, 10))
        return x, (x[:, 0] + 1.5 * rng.normal(size=rows) > 0).astype(int)

    for seed in range(3):
        rng = np.random.default_rng(seed)
        data, (x, y) = [draw(rng, 10) for _ in range(100)], draw(rng, 20_000)
        model = fedepo.train(
            nn.Linear(10, 2).double(), data, generalize=True, backend="local"
        ).model
        pooled = LogisticRegression().fit(*map(np.concatenate, zip(*data, strict=True)))
        loss = nn.functional.cross_entropy(model(torch.tensor(x)), torch.tensor(y)).item()
        assert loss < 1.03 * log_loss(y, pooled.predict_proba(x))  # the lowest score costs 7 %


def test_test_rows_decide_nothing():
    data = classification((40, 60, 25), 2)
    flipped = [(x, 1 - y) for x, y in data]
    results = [train(data, 2, test=test) for test in (None, data, flipped)]
    for other in results[1:]:
        assert (other.w == results[0].w).all() and other.selection.equals(results[0].selection)


def test_validation_rows_judge_and_are_not_trained_on():
    data, validation = regression((50, 60), (1, -1)), regression((30, 20), (1, -1), seed=1)
    result = train(data, validation=[validation[0], None], shrinkage=10)
    chosen = choice(result)
    assert result.w == approx(train(data, generalize=False, shrinkage=10, l2=chosen.l2).w, abs=1e-3)
    assert chosen.worst_loss == approx(result.clients[0].metrics["validation"]["loss"], rel=2e-2)
    assert "which 1 of the 2 clients have" in result.message


def test_what_is_given_is_not_chosen():
    data = regression((50, 60, 40), (1, -1, 0))
    assert set(train(data, l2=0.0).selection.l2) == {0.0}
    given = train(data, shrinkage=0)
    assert choice(given).objective == "min-max" and given.selection.l2.nunique() == 7
    shared = train(data, algorithm=fedepo.EPOALPlus(worst_share=0.7)).selection
    assert set(shared.worst_share.dropna()) == {0.7}


@pytest.mark.parametrize(
    "sizes", [(1, 2, 3, 40), (60,), (1, 1, 1), (2, 2), (3,) * 200], ids=lambda sizes: str(sizes[:4])
)
def test_small_clients(sizes):
    data = classification(sizes, 2)
    data[0][1][0] = 2  # a class that one row has, so that a fold lacks it
    result = train(data, 3)
    assert result.status == "converged" and result.selection.chosen.sum() == 1
    assert [client.train_size for client in result.clients] == list(sizes)
    assert ("No row could be held out" in result.message) == (max(sizes) == 1)


def test_the_choice_does_not_depend_on_the_labels_unit():
    data = regression((50, 200, 40), (1, 1, -1))
    usual, tiny = train(data), train([(x, 1e-6 * y) for x, y in data])
    assert choice(usual)[:3] == choice(tiny)[:3]
    assert 1e6 * tiny.w == approx(usual.w, abs=2e-2)


def test_a_wide_table_is_not_given_to_newtons_method():
    data = [(np.tile(x, 700), y) for x, y in regression((20, 20), (1, 1))]
    result = fedepo.train(nn.Linear(2100, 1), data, generalize=True, backend="local", rounds=5)
    assert "a fifth of each client's rows" in result.message


def test_raw_features_in_float32():
    data = [(x * [1e4, 1, 1e-2] + [5e4, 0, 0], y) for x, y in regression((80, 80), (1, 1))]
    result = fedepo.train(nn.Linear(3, 1), data, generalize=True, backend="local")
    assert max(result.losses) < 0.4  # the noise is 0.25, and predicting 0 costs 2.25


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize("actors", [2, "per-client"])
def test_every_placement_makes_the_same_choice(actors):
    data = classification((30, 1, 80), 2)
    here, there = train(data, 2), train(data, 2, backend="ray", actors=actors)
    assert list(there.selection.score) == approx(list(here.selection.score), rel=1e-6)
    assert there.w == approx(here.w, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_folds_are_even_and_their_sizes_known_without_the_rows(seed):
    sizes = np.arange(1, 30)
    folds = [deal_folds(np.arange(size) % 2, k, seed) for k, size in enumerate(sizes)]
    assert [np.sum(each == 0) for each in folds] == list(first_fold_sizes(sizes, seed))
    assert np.bincount(folds[19][::2]).tolist() == [2] * 5  # twenty rows, of which ten have a 0
    assert not torch.isin(torch.tensor(folds[0]), torch.arange(FOLDS)).any()
