import numpy as np
import pytest
from numpy.linalg import norm
from pytest import approx

from fedepo import FedAvg, FedFV, InputError
from tests.algorithms.by_hand import FIVE, Stage, bowls, solve

CONFLICT = bowls((1, 0), (-2, 2))


@pytest.mark.parametrize(("kept_share", "total"), [(0.0, [0.5, 2.5]), (0.5, [-1.5, 2.5])])
def test_one_round_by_hand(kept_share, total):
    # Projected off each other, the steps become (½, ½) and (0, 2). Client 1 has the higher loss.
    result = solve(FedFV(1.0, kept_share), CONFLICT)
    assert result.w == approx(np.array(total) / norm(total) * norm([-0.5, 1]))


def test_keeping_every_update_is_fedavg():
    kept = solve(FedFV(0.3, 1.0, local_steps=2), FIVE, 3)
    assert kept.w == approx(solve(FedAvg(0.3, local_steps=2), FIVE, 3).w)


def off(vector, other):
    return vector - min(vector @ other, 0) / (other @ other) * other


@pytest.mark.parametrize("memory", [0, 1, 3])
def test_sampled_rounds_follow_the_vector_by_vector_rule(memory):
    anchors = np.random.default_rng(0).normal(size=(9, 3))
    w, latest = np.zeros(3), {}
    stage = Stage(FedFV(0.5, 0.25, memory), bowls(*anchors), w, clients_per_round=4)
    for number in range(12):
        answer = stage.step()
        order = sorted(stage.clients.present, key=lambda k: norm(w - anchors[k]))
        updates = {k: 0.5 * (w - anchors[k]) for k in order}
        latest |= {k: (number, updates[k]) for k in order}
        total = updates[order[-1]]
        for k in order[:-1]:
            projected = updates[k]
            for j in order:
                projected = projected if j == k else off(projected, updates[j])
            total = total + projected
        for then in range(number - memory, number) if number >= memory else ():
            if against := [u for when, u in latest.values() if when == then and u @ total < 0]:
                total = off(total, sum(against))
        w = w - total / norm(total) * norm(sum(updates.values()) / 4)
        assert answer.w == approx(w, abs=1e-10)


def test_updates_that_cancel_move_nothing():
    opposite = bowls((0.1, 0.7), (-0.3, -2.1))
    assert solve(FedFV(0.3, 0.0), opposite).w.tolist() == [0, 0]


def test_memory_is_refused_when_no_client_is_ever_absent():
    with pytest.raises(InputError, match="memory has no effect"):
        solve(FedFV(memory=3))
