import numpy as np
import pytest
from pytest import approx

from fedepo import DRFA, FedAvg, InputError, State
from tests.algorithms.by_hand import FIVE, Stage, bowls, solve


def test_one_round_by_hand():
    # w′ is (½, 1) or (¾, 1½), where J₁ − J₀ is 3 or 1.5. λ₁ gains τ γ times half of that.
    results = [solve(DRFA(0.5, 0.01, local_steps=2), seed=seed) for seed in range(12)]
    assert np.array([result.w for result in results]) == approx(np.tile([0.75, 1.5], (12, 1)))
    assert {round(result.dual[1], 9) for result in results} == {0.53, 0.515}


def test_frozen_dual_is_fedavg():
    frozen = solve(DRFA(0.3, 1e-14, local_steps=3), FIVE, 2)
    assert frozen.w == approx(solve(FedAvg(0.3, local_steps=3), FIVE, 2).w)


def one_round_from(dual, **plan):
    """With anchors on the axes and a full step, w shows the share of each client that trained."""
    stage = Stage(DRFA(1.0, 0.01), bowls(*np.eye(3)), np.zeros(3), **plan)
    stage.state = State(np.zeros(3), np.array(dual))
    return stage.step(), stage.clients


def test_trainers_are_drawn_by_the_dual_with_replacement():
    rounds = [one_round_from([0.8, 0.2, 0], clients_per_round=2, seed=seed) for seed in range(200)]
    shares = np.array([answer.w for answer, _ in rounds])
    assert set(map(tuple, shares)) == {(1, 0, 0), (0.5, 0.5, 0), (0, 1, 0)}
    assert shares.mean(0) == approx([0.8, 0.2, 0], abs=0.06)  # three standard errors


def test_dual_step_on_a_sample_is_scaled():
    stage = Stage(DRFA(1.0, 0.01), preference=[1, 0.5])
    stage.state = State(np.zeros(2), np.array([1.0, 0.0]))
    # Client 0 trains and reaches (2, 0). Client 1 reports v = 5 there, so z = (0, 10).
    assert stage.step([1]).dual == approx([0.95, 0.05])


def test_client_that_dropped_out_does_not_train():
    rounds = [one_round_from([1.0, 0, 0], client_dropout=0.5, seed=seed) for seed in range(12)]
    seen = {(0 in clients.reachable(), tuple(answer.w)) for answer, clients in rounds}
    assert seen == {(True, (1, 0, 0)), (False, (0, 0, 0))}


def test_epochs_are_refused():
    with pytest.raises(InputError, match="local_epochs cannot be honoured"):
        DRFA(local_epochs=1)
