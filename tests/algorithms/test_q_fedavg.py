import pytest
from pytest import approx

from fedepo import FedAvg, QFedAvg
from tests.algorithms.by_hand import FIVE, bowls, solve


def test_one_round_by_hand():
    # L = 2 and d_k = g_k. The divisor is 2·2·4 + 2·8·16 + 2·(4 + 64) = 408.
    result = solve(QFedAvg(0.5, q=2.0))
    assert result.w == approx([4 * 2 / 408, 64 * 4 / 408])
    assert result.dual == approx([4 / 68, 64 / 68])


def test_two_local_steps_with_a_preference_by_hand():
    # v = (2, 4), d = (−3, 0) and (0, −3.5). The divisor is 9 + 12.25 + 2·(2 + 4) = 33.25.
    result = solve(QFedAvg(0.5, q=1.0, local_steps=2), preference=[1, 0.5])
    assert result.w == approx([6 / 33.25, 14 / 33.25])


def test_q_zero_is_fedavg():
    flat = solve(QFedAvg(0.3, q=0.0, local_steps=3), FIVE, 2)
    assert flat.w == approx(solve(FedAvg(0.3, local_steps=3), FIVE, 2).w)


def test_huge_q_does_not_overflow():
    # Only client 1 counts: 4 / (q · 16 / 8 + 2).
    assert solve(QFedAvg(0.5, q=999.0)).w == approx([0, 0.002])


@pytest.mark.parametrize("q", [0.5, 1.0])
def test_client_with_zero_loss_has_no_say(q):
    result = solve(QFedAvg(0.5, q), bowls((0, 0), (0, 4)))
    assert result.w == approx([0, 4 / (2 * q + 2)], rel=1e-5)
