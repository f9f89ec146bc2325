import numpy as np
from pytest import approx
from scipy.optimize import approx_fprime
from scipy.special import logsumexp

from fedepo.algorithms.smooth_max import SmoothMax
from tests.algorithms.by_hand import FIVE, Stage, solve


def test_steps_down_the_log_sum_exp_without_a_leading_temperature():
    preference, w0 = np.array([1, 0.3, 2, 0.5, 1.5]), np.array([0.5, -0.2])

    def smooth(w):
        return logsumexp(preference * [objective(w)[0] for objective in FIVE] / 2.5)

    result = solve(SmoothMax(0.1, 2.5), FIVE, w0=w0, preference=preference)
    assert result.w == approx(w0 - 0.1 * approx_fprime(w0, smooth), abs=1e-6)


def test_a_cold_softmax_picks_the_worst_client_and_does_not_overflow():
    result = solve(SmoothMax(step_size=1e-7, temperature=1e-6))
    assert result.dual.tolist() == [0, 1]
    assert result.w == approx([0, 0.4])


def test_the_softmax_is_over_the_sample():
    answer = Stage(SmoothMax(0.6, 6 / np.log(3)), FIVE, clients_per_round=2).step([0, 1])
    assert answer.dual == approx([0.25, 0.75, 0, 0, 0])  # J = (2, 8)
    assert answer.w == approx(0.1 * np.log(3) * np.array([0.5, 3]))
