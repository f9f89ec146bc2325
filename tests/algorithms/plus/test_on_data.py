import numpy as np
import pytest
import torch
from pytest import approx

import fedepo

DIGITS_OPTIMUM, FASHION_OPTIMUM = 0.2860072, 0.4620506  # to seven digits, from another solver
BY_LABEL = {"partition.kind": "by-label", "data.test_fraction": 0}


def run(scenario, overrides, algorithm=None):
    overrides = {"engine.backend": "local"} | overrides
    return fedepo.run(scenario, overrides=overrides, algorithm=algorithm or fedepo.EPOALPlus())


def rounds_to(result, value):
    return 1 + np.flatnonzero(result.history["worst_weighted_loss"] <= value)[0]


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-6), ("float32", 2e-5)])
def test_digits_converge_by_themselves(dtype, accuracy):
    result = run("digits", BY_LABEL | {"dtype": dtype})
    assert result.status == "converged"
    assert result.worst_weighted_loss == approx(DIGITS_OPTIMUM, rel=accuracy)
    assert DIGITS_OPTIMUM * (1 - accuracy) < result.lower_bound <= DIGITS_OPTIMUM + 5e-8
    assert rounds_to(result, 1.001 * DIGITS_OPTIMUM) <= 30


def test_fashion_reaches_the_optimum_and_lifts_the_worst_class(fashion_mnist):
    result = run("fashion-3", {"dtype": "float64", "tolerance": 1e-6})
    assert result.worst_weighted_loss == approx(FASHION_OPTIMUM, rel=2e-6)
    assert result.lower_bound <= FASHION_OPTIMUM + 5e-8
    assert rounds_to(result, 1.001 * FASHION_OPTIMUM) <= 20
    assert result.dual == approx([0.2696, 0.2857, 0.4448], abs=1e-3)
    accuracies = [client.test_accuracy for client in result.clients]
    assert accuracies == approx([0.804, 0.807, 0.762], abs=0.003)


def test_a_network_gets_residuals_and_no_bound():
    result = run("digits", {"model.kind": "mlp", "model.hidden": 8, "rounds": 20})
    assert result.lower_bound is None
    assert "no bound is claimed" in result.message


@pytest.mark.parametrize(
    "noise", [{"batch_size": 16}, {"clients_per_round": 3}, {"client_dropout": 0.3}]
)
def test_with_noise_it_comes_near_the_optimum_untuned(noise):
    result = run("digits", BY_LABEL | noise | {"rounds": 800, "evaluate_every": 800})
    # The minimiser of the mean loss has a worst loss of 0.4191, 47 % above the optimum.
    assert DIGITS_OPTIMUM <= result.worst_weighted_loss < 1.15 * DIGITS_OPTIMUM
    assert result.lower_bound is None
    assert result.dual.sum() == approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_float32_on_raw_features_reaches_the_least_squares_fit(seed):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(50, 10, 90), rng.normal(5e4, 1e4, 90), rng.normal(size=90)]
    y = x @ [0.1, 1e-4, 1] + 0.1 * rng.normal(size=90) + 3
    least = np.linalg.lstsq(np.c_[x, np.ones(90)], y)[1][0] / 90
    torch.manual_seed(seed)
    result = fedepo.train(torch.nn.Linear(3, 1), [(x, y)], "mse", rounds=400, backend="local")
    assert result.worst_weighted_loss == approx(least, rel=1e-3)
