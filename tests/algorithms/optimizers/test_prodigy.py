import numpy as np
import pytest
from pytest import approx

from fedepo import FedAvg
from tests.algorithms.by_hand import bowls, solve


def first_step(optimizer, w0):
    return w0 - solve(FedAvg(1.0, optimizer=optimizer), bowls((-9, -9, -9)), 1, w0).w


@pytest.mark.parametrize(("size", "step"), [(0.0, 1e-5), (0.05, 2.5e-4), (3.0, 1e-3)])
def test_the_warm_form_starts_at_a_tenth_of_the_median_squared_weight(size, step):
    w0 = np.array([0.0, size, 5.0])
    assert first_step("warm-prodigy", w0) == approx(step)
    assert first_step("prodigy", w0) == approx(1e-5)


def test_a_few_weights_with_huge_noisy_gradients_do_not_hold_the_rest_back():
    def reached(optimizer):
        rng, noise = np.random.default_rng(0), np.r_[np.full(5, 1e3), np.zeros(95)]

        def objective(w):
            return (w - 1) @ (w - 1) / 2, w - 1 + noise * rng.normal(size=100)

        rule = FedAvg(1.0, optimizer=optimizer)
        return np.median(solve(rule, [objective], 40, np.zeros(100)).w)

    assert reached("prodigy") < 0.01
    assert reached("warm-prodigy") > 0.1
