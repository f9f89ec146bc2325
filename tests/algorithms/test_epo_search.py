import json

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from fedepo.algorithms.epo_search import EPOSearch, search_weights
from tests.algorithms.by_hand import FIVE, Stage, bowls, solve

#: Nearly level losses, whose descent program has no solution.
INFEASIBLE = np.array([0.5, 1.01, 0.5]), np.array([[1.0, -1], [-2, -1], [-2, -1]]), [2, 1, 2]


def planes(losses, gradients):
    return [lambda w, j=j, g=g: (j + g @ w, g) for j, g in zip(losses, gradients, strict=True)]


def by_cvxpy(losses, gradients, preference):
    """The program as Mahapatra and Rajan state it, unscaled, for an interior-point solver."""
    gram, weighted = gradients @ gradients.T, preference * losses
    shares = weighted / weighted.sum()
    logs = np.log(len(losses) * shares)
    gains = gram @ (preference * (logs - shares @ logs))
    beta = cp.Variable(len(losses), nonneg=True)
    rates = gram @ beta
    if shares @ logs <= 1e-4:
        goal, rules = cp.sum(rates), [rates >= 0, beta @ gains >= min(gains.max(), 0)]
    elif gains.max() <= 0:
        goal, rules = beta @ gains, [rates >= 0]
    else:
        others = [k for k in np.flatnonzero(gains <= 0) if k != weighted.argmax()]
        goal = beta @ gains
        rules = [rates[weighted.argmax()] >= 0, *(rates[k] >= gains[k] for k in others)]
    cp.Problem(cp.Maximize(goal), [cp.sum(beta) == 1, *rules]).solve(solver=cp.CLARABEL)
    return beta.value


def random_case(seed, unevenness):
    rng = np.random.default_rng(seed)
    preference = rng.uniform(0.2, 1, 6)
    losses = np.exp(unevenness * rng.standard_normal(6)) / preference
    return losses, rng.standard_normal((6, 10)), preference


def test_gives_the_weights_of_the_authors_solver(reference):
    cases = json.loads((reference / "epo-search-cases.json").read_text())
    assert {case["mode"] for case in cases} == {"balance", "descent"}
    for case in cases:
        gradients = np.array(case["gradients"])
        objectives, w0 = planes(case["losses"], gradients), np.zeros(gradients.shape[1])
        result = solve(EPOSearch(1e-3), objectives, w0=w0, preference=case["preference"])
        assert result.dual == approx(case["beta"], abs=1e-6)
        assert result.w == approx(-1e-3 * (case["beta"] @ gradients), abs=1e-8)


@pytest.mark.parametrize("unevenness", [1, 0.005], ids=["balance", "descent"])
def test_agrees_with_cvxpy(unevenness):
    for seed in range(8):
        case = random_case(seed, unevenness)
        assert search_weights(*case) == approx(by_cvxpy(*case), abs=1e-4)


@pytest.mark.parametrize("unevenness", [1, 0.005], ids=["balance", "descent"])
@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e8, 1e200])
def test_weights_do_not_depend_on_the_scale(scale, unevenness):
    losses, gradients, preference = random_case(0, unevenness)
    expected = by_cvxpy(losses, gradients, preference)
    assert search_weights(losses, scale * gradients, preference) == approx(expected, abs=1e-4)
    assert search_weights(scale * losses, gradients, preference) == approx(expected, abs=1e-4)


def test_a_zero_loss_sends_the_step_to_the_other_client():
    result = solve(EPOSearch(0.5), bowls((0, 0), (0, 4)))
    assert result.dual == approx([0, 1])
    assert result.w == approx([0, 2])
    assert "no solution" not in result.message


def test_falls_back_to_the_preference_and_says_how_often():
    losses, gradients, preference = INFEASIBLE
    assert by_cvxpy(losses, gradients, np.array(preference)) is None
    result = solve(EPOSearch(1e-6), planes(losses, gradients), 3, preference=preference)
    assert result.dual == approx([0.4, 0.2, 0.4])
    assert result.w == approx([2.4e-6, 3e-6])
    assert "no solution in 3 of 3 rounds" in result.message


def test_one_program_leaves_no_trace_in_the_next():
    first = search_weights(*random_case(1, 1))
    search_weights(*random_case(2, 0.005))
    assert search_weights(*random_case(1, 1)).tolist() == first.tolist()


def test_the_program_is_that_of_the_sample():
    answer = Stage(EPOSearch(0.1), FIVE, clients_per_round=2).step([0, 1])
    assert answer.dual == approx([0, 1, 0, 0, 0])  # J = (2, 8), and the gradients are orthogonal
    assert answer.w == approx([0, 0.4])
