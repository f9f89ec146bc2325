from pytest import approx

from fedepo import AFL, FedAvg
from tests.algorithms.by_hand import FIVE, Stage, solve


def test_two_rounds_by_hand():
    stage = Stage(AFL(0.5, 0.1, output="last"))
    first, second = stage.step(), stage.step()
    assert first.w == approx([0.5, 1.0])
    assert first.dual == approx([0.2, 0.8])  # Π(0.7, 1.3)
    assert second.w == approx([0.45, 2.1])
    assert second.dual == approx([0.05, 0.95])  # J = (1.625, 4.625)


def test_default_output_is_the_mean_of_the_iterates():
    assert solve(AFL(0.5, 0.1), rounds=2).w == approx([0.475, 1.55])


def test_sampled_round_scales_both_gradients():
    answer = Stage(AFL(0.5, 0.01), preference=[1, 0.5]).step([1])
    assert answer.w == approx([0, 1])
    assert answer.dual == approx([0.46, 0.54])  # Π(0.5, 0.5 + 0.01 · 2 · 4)


def test_frozen_dual_is_fedavg():
    frozen = solve(AFL(0.3, 1e-14, output="last"), FIVE, 5)
    assert frozen.w == approx(solve(FedAvg(0.3), FIVE, 5).w)
