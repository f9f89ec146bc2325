from pytest import approx

from fedepo import Subgradient
from tests.algorithms.by_hand import bowls, solve


def test_steps_on_the_worst_weighted_client():
    assert solve(Subgradient(0.1)).w == approx([0, 0.4])
    weighted = solve(Subgradient(0.1), preference=[5, 1])  # v = (10, 8)
    assert weighted.w == approx([1, 0])
    assert weighted.dual.tolist() == [1, 0]


def test_one_client_is_gradient_descent():
    assert solve(Subgradient(0.5), bowls((8, 0)), 3).w == approx([7, 0])


def test_the_seed_breaks_a_tie():
    tied = bowls((2, 0), (0, 2), (1, 0))
    ends = {tuple(solve(Subgradient(0.5), tied, seed=seed).w) for seed in range(12)}
    assert ends == {(1, 0), (0, 1)}
