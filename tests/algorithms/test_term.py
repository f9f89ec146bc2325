import math

from pytest import approx

from fedepo import TERM, FedAvg, Subgradient
from tests.algorithms.by_hand import FIVE, PAIR, Stage, bowls, solve


def test_one_round_by_hand():
    tilt = math.log(3) / 6  # exp(t (8 − 2)) = 3
    result = solve(TERM(0.5, tilt))
    assert result.dual == approx([0.25, 0.75])
    assert result.w == approx([0.25, 1.5])
    assert solve(TERM(0.5, tilt, local_steps=2)).w == approx([0.375, 2.25])


def test_preference_weights_both_loss_and_gradient():
    result = solve(TERM(0.5, math.log(3) / 2), preference=[1, 0.5])  # v = (2, 4)
    assert result.w == approx([0.25, 0.75])


def test_sampled_rounds_share_a_moving_normaliser():
    stage = Stage(TERM(0.5, math.log(3) / 6), [*PAIR, *bowls((9, 9))])
    assert stage.step([0, 1]).w == approx([0.25, 1.5])  # e = (1/3, 1), so Z = 2/3
    assert stage.step([2]).dual == approx([0, 0, 1.2])  # e = 1 however high the loss, so Z = 5/6
    assert stage.step([0]).dual == approx([12 / 11, 0, 0])
    assert stage.step([0, 1, 2]).dual.sum() == approx(1)


def test_a_stored_normaliser_of_unshifted_terms_does_not_stall_the_run():
    stage = Stage(TERM(0.5))
    stage.state = stage.state._replace(log_normaliser=5000.0)
    assert stage.step([0]).w == approx([1, 0])


def test_no_tilt_is_fedavg():
    flat = solve(TERM(0.3, 0.0, local_steps=3), FIVE, 2)
    assert flat.w == approx(solve(FedAvg(0.3, local_steps=3), FIVE, 2).w)


def test_huge_tilt_is_the_subgradient_method():
    assert solve(TERM(0.3, 1e6), FIVE, 5).w == approx(solve(Subgradient(0.3), FIVE, 5).w)
