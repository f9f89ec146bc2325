import numpy as np
import pytest
from pytest import approx

from fedepo import FedAvg, Scaffold
from tests.algorithms.by_hand import Stage, bowls, solve


def test_two_rounds_by_hand():
    stage = Stage(Scaffold(0.5, local_steps=2), bowls((4,), (-8,)), w0=[0.0], sizes=[9, 1])
    assert stage.step([0]).w == approx([3])  # δ = −3, so c₀ = −3 and c = −3/2
    assert stage.state.control == approx([-1.5])
    # The corrections 3/2 and −3/2 move the anchors to 2.5 and −6.5, so δ = (0.375, 7.125).
    assert stage.step([0, 1]).w == approx([-0.75])
    assert np.ravel(stage.channel.worker.states(2)) == approx([-1.125, 8.625])
    assert stage.state.control == approx([3.75])


def test_server_step_size_stretches_the_mean_update():
    assert solve(Scaffold(0.5, local_steps=2, server_step_size=1.0)).w == approx([1.5, 3])


@pytest.mark.parametrize("plan", [{}, {"clients_per_round": 1}], ids=["exact", "partial"])
def test_it_reaches_the_optimum_from_which_fedavg_drifts(plan):
    curved = [lambda w: (w @ w / 2, w), lambda w: (2 * (w - 1) @ (w - 1), 4 * (w - 1))]
    assert solve(Scaffold(0.05), curved, 150, [0.0], **plan).w == approx([0.8], abs=1e-6)
    assert solve(FedAvg(0.05, local_steps=5), curved, 150, [0.0]).w < 0.76


def test_two_vectors_go_each_way_and_the_state_does_not():
    last = solve(Scaffold(), rounds=3).history[-1]
    assert (last["bytes"], last["gradient_steps"]) == (3 * 2 * 4 * 2 * 8, 3 * 2 * 5)


def test_a_step_size_that_decays_to_zero_ends_nothing():
    assert solve(Scaffold(step_decay=1e-200), rounds=4).status == "round-limit"
