import math

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

from fedepo import AAggFF, InputError
from tests.algorithms.by_hand import FIVE, Stage, bowls, solve

#: At the origin J = (1, 3).
ONE_AND_THREE = bowls((2**0.5, 0), (0, 6**0.5))


def test_one_round_for_silos_by_hand():
    # ρ = (.1967, .3884) and u = (−.1522, −.3005). With p = ½ ∓ x, −.1483 x + 4.0055 x² is least.
    result = solve(AAggFF(0.5), ONE_AND_THREE)
    assert result.dual == approx([0.4815, 0.5185], abs=5e-5)
    assert result.w == approx(0.5 * result.dual * [2**0.5, 6**0.5])
    assert solve(AAggFF(0.5, local_steps=2), ONE_AND_THREE).w == approx(1.5 * result.w)


def test_silos_weights_minimise_the_sum_over_all_rounds():
    stage, p, total = Stage(AAggFF(0.01), FIVE), cp.Variable(5), 0
    for _ in range(60):
        before, losses = stage.state.dual, np.array([each(stage.state.w)[0] for each in FIVE])
        responses = (1 - np.exp(-losses / losses.mean())) / 5
        u = -responses / (1 + before @ responses)
        total += u @ p + 5 / 8 * cp.square(u @ (p - before))
        found = stage.step().dual
    cp.Problem(cp.Minimize(total + 2 * cp.sum_squares(p)), [p >= 0, cp.sum(p) == 1]).solve()
    assert found == approx(p.value, abs=1e-6)
    assert found.min() == 0


def test_two_rounds_for_devices_by_hand():
    stage = Stage(AAggFF(0.5), ONE_AND_THREE + bowls((1, 1), (1, 1)), clients_per_round=2)
    # C = ½, so ρ = (.19673, .38843), b = .29258 and z = (.10088, .48428, b, b).
    sums = np.array([0.10088, 0.48428, 0.29258, 0.29258]) / 1.29258
    p = np.exp(math.sqrt(math.log(4)) * sums / (2.5 * math.sqrt(2)))
    first = stage.step([0, 1])
    assert first.dual == approx(p / p.sum(), rel=1e-5)
    assert first.w == approx(0.5 * p[:2] / p[:2].sum() * [2**0.5, 6**0.5], rel=1e-5)
    # Equal losses add the same to everybody's sum, so only the rate changes.
    p = np.exp(math.sqrt(math.log(4)) * sums / (2.5 * math.sqrt(3)))
    assert stage.step([2, 3]).dual == approx(p / p.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("cdf", "law"),
    [
        ("exponential", stats.expon()),
        ("weibull", stats.weibull_min(2)),
        ("frechet", stats.invweibull(1)),
        ("normal", stats.norm(1)),
        ("gumbel", stats.gumbel_r(1)),
        ("logistic", stats.logistic(1)),
    ],
)
def test_responses_follow_scipys_distributions(cdf, law):
    responses = law.cdf([0.5, 1.5])
    p = np.exp(math.sqrt(math.log(2) / 2) / 3 * responses / (1 + responses.mean()))
    assert solve(AAggFF(cdf=cdf, form="device"), ONE_AND_THREE).dual == approx(p / p.sum())


def test_the_form_for_silos_refuses_absent_clients():
    with pytest.raises(InputError, match='Set it to "device"'):
        solve(AAggFF(form="silo"), clients_per_round=1)
