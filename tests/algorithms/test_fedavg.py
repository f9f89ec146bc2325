import pytest
from pytest import approx

from fedepo import FedAvg, InputError
from tests.algorithms.by_hand import PAIR, Stage, solve


def test_two_local_steps_by_hand():
    # Each client covers ¾ of the way to its anchor, and they count ¼ and ¾.
    answer = Stage(FedAvg(0.5, local_steps=2), sizes=[1, 3]).step()
    assert answer.w == approx([0.375, 2.25])
    assert answer.dual == approx([0.25, 0.75])


@pytest.mark.parametrize("local", [{"local_steps": 1}, {"local_epochs": 1}])
def test_one_step_is_gradient_descent_on_the_weighted_mean(local):
    answer = Stage(FedAvg(0.5, **local), sizes=[1, 3], preference=[1, 0.5]).step()
    assert answer.w == approx([0.5 * 0.25 * 2, 0.5 * 0.75 * 0.5 * 4])


def test_shares_are_those_of_the_participants():
    answer = Stage(FedAvg(0.5), PAIR + PAIR, sizes=[1, 9, 9, 3]).step([0, 3])
    assert answer.w == approx([0.25, 1.5])
    assert answer.dual == approx([0.25, 0, 0, 0.75])


def test_server_step_size_stretches_the_mean_update():
    assert solve(FedAvg(0.5, local_steps=2, server_step_size=1.0)).w == approx([1.5, 3.0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step_size": 0.5, "server_step_size": 0.2}, "step_size has no effect"),
        ({"local_steps": 2, "local_epochs": 1}, "local_epochs and local_steps exclude"),
        ({"momentum": 0.5}, "momentum has no effect"),
    ],
)
def test_setting_that_would_be_ignored_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        FedAvg(**settings)


def test_equal_weights_ignore_the_sizes():
    assert Stage(FedAvg(0.5), sizes=[3, 1]).step().w == approx([0.75, 0.5])
    assert Stage(FedAvg(0.5, weighting="equal"), sizes=[3, 1]).step().w == approx([0.5, 1])
