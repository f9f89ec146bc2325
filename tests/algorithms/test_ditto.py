import numpy as np
from pytest import approx

from fedepo import Ditto
from tests.algorithms.by_hand import FIVE, Stage, bowls, solve


def test_two_rounds_by_hand():
    stage = Stage(Ditto(0.5, 0.5, local_steps=2), bowls((8,), (-16,)), w0=[0.0], sizes=[9, 1])
    assert stage.step([0]).w == approx([6])  # u₀ goes to 4, and then by (4 − 2)/2 to 5
    assert np.ravel(stage.channel.worker.states(1)) == approx([5, 0])
    # A personal step is now u ← u/4 + a/2 + 6/4. The global models reach 7.5 and −10.5.
    assert stage.step([0, 1]).w == approx([-1.5])
    assert np.ravel(stage.channel.worker.states(2)) == approx([7.1875, -8.125])


def test_the_figures_are_those_of_the_personal_models():
    result = solve(Ditto(0.25), rounds=200, tolerance=1e-10)
    assert result.status == "converged"
    assert result.w == approx([1, 2])
    assert np.array(list(result.personal_models.values())) == approx(np.array([[1.5, 1], [0.5, 3]]))
    assert result.losses == approx([0.625, 0.625])  # under the global model both are 2.5
    assert result.history[-1]["worst_weighted_loss"] == approx(0.625)
    assert all(client.personal for client in result.clients)
    assert "personal model, not of the global one" in result.message


def test_it_has_not_converged_while_only_the_global_model_rests():
    result = solve(Ditto(0.25), rounds=200, w0=(1.0, 2.0), tolerance=1e-10)
    assert result.losses == approx([0.625, 0.625])


def test_a_client_that_never_took_part_is_named():
    assert "who never took part" in solve(Ditto(), FIVE, 2, clients_per_round=1).message
    assert "never" not in solve(Ditto(), FIVE, 2).message


def test_both_models_cost_steps_and_only_the_global_one_travels():
    last = solve(Ditto(), rounds=3).history[-1]
    assert (last["bytes"], last["gradient_steps"]) == (3 * 2 * (2 + 2 + 1) * 8, 3 * 2 * 10)
