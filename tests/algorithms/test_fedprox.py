from pytest import approx

from fedepo import FedAvg, FedProx
from tests.algorithms.by_hand import FIVE, Stage, solve


def test_one_round_by_hand():
    # The first step goes to a/2. There g = −a/2 and the pull is μ a/2, so the second adds a/8.
    answer = Stage(FedProx(0.5, 0.5, local_steps=2), sizes=[3, 1]).step()
    assert answer.w == approx([0.75 * 0.625 * 2, 0.25 * 0.625 * 4])


def test_the_preference_weights_the_loss_and_not_the_pull():
    # With r = ½ the first step goes to a/4, and the second adds (3/8 − 1/8) a/2.
    answer = Stage(FedProx(0.5, 0.5, local_steps=2), preference=[0.5, 1]).step()
    assert answer.w == approx([0.375, 1.25])


def test_no_pull_is_fedavg_and_the_default_is_not():
    fedavg = solve(FedAvg(local_steps=5), FIVE, 3).w.tolist()
    assert solve(FedProx(proximal=0.0), FIVE, 3).w.tolist() == fedavg
    assert solve(FedProx(), FIVE, 3).w != approx(fedavg, rel=1e-3)


def test_epochs_take_the_place_of_the_default_steps():
    assert solve(FedProx(0.5, local_epochs=1)).w == approx([0.5, 1])
