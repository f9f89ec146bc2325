import math

from pytest import approx

from fedepo import FedAvg, GroupDRO, Subgradient
from tests.algorithms.by_hand import FIVE, Stage, solve


def test_one_round_by_hand():
    result = solve(GroupDRO(0.5, math.log(3) / 6))  # exp(η (8 − 2)) = 3
    assert result.dual == approx([0.25, 0.75])
    assert result.w == approx([0.25, 1.5])


def test_sampled_round_scales_both_gradients():
    answer = Stage(GroupDRO(0.5, math.log(3) / 8), preference=[1, 0.5]).step([1])
    assert answer.dual == approx([0.25, 0.75])  # exp(η · 2 · 4) = 3
    assert answer.w == approx([0, 0.5 * 2 * 0.75 * 0.5 * 4])


def test_frozen_dual_is_fedavg():
    assert solve(GroupDRO(0.3, 1e-14), FIVE, 5).w == approx(solve(FedAvg(0.3), FIVE, 5).w)


def test_huge_dual_step_starts_as_the_subgradient_method():
    assert solve(GroupDRO(0.3, 1e6), FIVE).w == approx(solve(Subgradient(0.3), FIVE).w)


def test_weight_that_underflowed_comes_back():
    stage = Stage(GroupDRO(1.0, 1000.0))
    assert stage.step().dual.tolist() == [0, 1]  # exp(−6000)
    assert stage.step().dual.tolist() == [1, 0]  # at a₁, J = (10, 0)
