import math

import numpy as np
from pytest import approx

from fedepo import FedMDFG
from tests.algorithms.by_hand import FIVE, PAIR, Stage, bowls, solve

NEVER_FAIR = 1.5


def test_one_update_by_hand():
    # Rescaled to 3, the gradients are (−3, 0) and (0, −3), so d = (−1.5, −1.5). Client 0's loss
    # is lower only for γ < 4/3: the steps 4 and 2 are refused, and 1 is taken.
    rule = FedMDFG(0.5, NEVER_FAIR, doublings=3)
    assert solve(rule, rounds=3).w.tolist() == [0, 0]
    assert solve(rule, rounds=4).w == approx([1.5, 1.5])


def test_fair_mode_by_hand():
    # J = (2, 8) is 0.54 from equality. a ∝ (−4, 1), so the third vector is (12, −3) / √17. The
    # hull's nearest point lies between it and (−3, 0), which are equally long: their midpoint.
    d = np.array([12 / 17**0.5 - 3, -3 / 17**0.5])
    result = solve(FedMDFG(0.1, doublings=0), rounds=2)
    assert result.w == approx(-0.1 * 4.5**0.5 * d / np.linalg.norm(d))


def test_a_risen_loss_turns_fair_mode_on():
    stage = Stage(FedMDFG(0.1, NEVER_FAIR))
    stage.state = stage.state._replace(references=np.array([4.0, 7.0]), visits=np.array([3, 3]))
    stage.step()
    assert stage.state.search.fair
    assert stage.state.references == approx([(3 * 4 + 2) / 4, 7])


def test_the_last_clients_judge_the_trial_and_are_then_protected():
    stage = Stage(FedMDFG(0.25, doublings=1), PAIR, clients_per_round=1)
    stage.step([0])
    assert stage.step([1]).w == approx([1, 0])  # client 0's step of 2η along (2, 0)
    stage.step([1])
    # The hull of (1, −4) and the absentee's (−2, 0) is nearest at (−32, −24) / 25. The search now
    # starts at η, with ‖d‖ = √17.
    assert stage.step([0]).w == approx([1, 0] + 0.25 * 17**0.5 * np.array([0.8, 0.6]))


def test_without_an_acceptable_step_the_longest_that_lowers_the_sum_is_taken():
    # σ = 1, so the steps are 5.6, 2.8 and 1.4. Each raises the loss of client 0.
    result = solve(FedMDFG(2.8, NEVER_FAIR, doublings=1), rounds=4)
    assert result.w == approx([2.1, 2.1])  # 5.6 and 2.8 raise the sum, and 1.4 lowers it


def test_no_step_is_taken_where_no_direction_suits_all():
    assert solve(FedMDFG(), bowls((1, 0), (-3, 0)), 5).w.tolist() == [0, 0]


def test_updates_limit_the_run_and_trial_points_count_as_rounds():
    result = solve(FedMDFG(0.5, NEVER_FAIR, doublings=3, updates=1), rounds=100)
    assert (result.status, result.rounds) == ("round-limit", 4)
    assert result.history[-1]["gradient_steps"] == 2
    assert "Updates of the model: 1." in result.message


def test_the_step_decays_by_update():
    rule = FedMDFG(0.5, doublings=0, step_decay=0.5, updates=2)
    assert solve(rule, bowls((1, 0)), 100).w == approx([1 - 0.5 * 0.75, 0])


def test_a_refused_trial_point_is_no_convergence():
    result = solve(FedMDFG(), FIVE, 500, w0=(9.0, 9.0), tolerance=1e-6)
    assert result.status == "converged"
    assert math.dist(result.w, (9, 9)) > 5
