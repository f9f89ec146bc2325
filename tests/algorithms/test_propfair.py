import math

import pytest
from pytest import approx

from fedepo import FedAvg, InputError, PropFair
from tests.algorithms.by_hand import FIVE, Stage, solve


def test_one_round_by_hand():
    # With M = 4, client 0 has the slope 1 / (4 − 2), and client 1, beyond M, has 1 / 4.
    assert Stage(PropFair(1.0, 4.0), sizes=[1, 3]).step().w == approx([0.25, 0.75])


def test_each_local_step_takes_the_slope_at_its_own_loss():
    # After one step the losses are 0.5 and 4.5.
    result = solve(PropFair(1.0, 4.0, local_steps=2))
    assert result.w == approx([(1 + 1 / 3.5) / 2, (1 + 3 / 4) / 2])


@pytest.mark.parametrize("local", [{"local_steps": 1}, {"local_epochs": 1}])
def test_slope_is_taken_at_the_weighted_loss(local):
    result = solve(PropFair(1.0, 4.0, **local), preference=[1, 0.375])  # v = (2, 3)
    assert result.w == approx([0.5, 0.75])


def test_loss_within_the_margin_is_linear():
    assert solve(PropFair(1.0, 2.5, margin=0.6)).w[0] == approx(1 / 2.5)
    assert solve(PropFair(1.0, 2.5, margin=0.4)).w[0] == approx(1 / 0.5)


def test_huge_baseline_is_fedavg():
    far = solve(PropFair(0.3e9, 1e9, local_steps=3), FIVE, 2)
    assert far.w == approx(solve(FedAvg(0.3, local_steps=3), FIVE, 2).w)


def test_default_is_logarithmic_for_an_untrained_model_of_ten_classes():
    assert PropFair().slope(math.log(10)) > PropFair().slope(2.0)


def test_message_names_the_clients_beyond_the_baseline():
    assert 'of "client-1" is above baseline' in solve(PropFair(0.1, 4.0)).message
    assert "baseline" not in solve(PropFair(0.1, 10.0)).message


def test_baseline_within_the_margin_is_refused():
    with pytest.raises(InputError, match="baseline should be greater than margin"):
        PropFair(baseline=0.2)
