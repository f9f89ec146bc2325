"""What holds for every rule in the registry."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import fedepo
from fedepo import InputError
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine.history import History
from fedepo.engine.server import Snapshot, initial_state
from fedepo.runs import checkpoint
from tests.algorithms.by_hand import Stage, bowls, solve

#: The anchors surround the origin on a circle, so the optimum is there, and it is fair.
CLIENTS = bowls((0.5, 0), (-0.3, 0.4), (-0.3, -0.4), (-0.4, 0.3), (0, -0.5))
OPTIMUM, FAR = 0.125, (1.2, 0.9)
PARTIAL = {"clients_per_round": 3, "client_dropout": 0.3}


@pytest.fixture(params=ALGORITHMS)
def algorithm(request):
    return ALGORITHMS[request.param]()


def with_local_steps(algorithm):
    return replace(algorithm, local_steps=3) if hasattr(algorithm, "local_steps") else algorithm


def test_the_seed_decides_the_run(algorithm):
    first, again, other = (
        solve(with_local_steps(algorithm), CLIENTS, 10, FAR, seed=seed, **PARTIAL)
        for seed in (1, 1, 2)
    )
    assert first.w.tolist() == again.w.tolist() != other.w.tolist()
    assert first.dual.tolist() == again.dual.tolist()


def test_input_arrays_are_untouched(algorithm):
    w0, preference = np.array(FAR), np.full(5, 0.5)
    solve(algorithm, CLIENTS, 3, w0, preference=preference)
    assert w0.tolist() == list(FAR)
    assert preference.tolist() == [0.5] * 5


@pytest.mark.parametrize("plan", [{}, PARTIAL], ids=["exact", "partial"])
def test_losses_are_those_of_the_returned_model(algorithm, plan):
    result = solve(algorithm, CLIENTS, 7, FAR, preference=[0.5] * 5, **plan)
    models = result.personal_models.values() if algorithm.personalizes else [result.w] * 5
    losses = [objective(w)[0] for objective, w in zip(CLIENTS, models, strict=True)]
    assert result.losses == approx(losses, rel=1e-12)
    assert result.history[-1]["worst_weighted_loss"] == approx(max(losses) / 2, rel=1e-12)
    assert result.dual.shape == (5,)


@pytest.mark.parametrize(("plan", "left"), [({}, 0.1), (PARTIAL, 0.2)], ids=["exact", "partial"])
def test_defaults_close_most_of_the_gap(algorithm, plan, left):
    initial = max(objective(np.array(FAR))[0] for objective in CLIENTS)
    if algorithm.name == "fedmdfg":
        left += 0.1 * bool(plan)  # its line search goes all the way to a few clients' optimum
    result = solve(algorithm, CLIENTS, 300, FAR, **plan)
    least = -OPTIMUM if algorithm.personalizes else -1e-12  # the optimum is of one shared model
    assert least <= result.worst_weighted_loss - OPTIMUM <= left * (initial - OPTIMUM)


def test_absent_clients_are_not_asked(algorithm):
    asked = set()

    def recording(client):
        return lambda w: asked.add(client) or CLIENTS[client](w)

    stage = Stage(algorithm, [recording(client) for client in range(5)], FAR, client_dropout=0.5)
    for _ in range(6):
        asked.clear()
        stage.step()
        assert asked <= set(stage.clients.present)
        assert asked == set(stage.clients.present) or algorithm.name == "fedmdfg"  # at trial points


def test_tolerance_is_refused_where_a_small_step_proves_nothing(algorithm):
    with pytest.raises(InputError, match="tolerance"):
        solve(algorithm, CLIENTS, tolerance=1e-6, clients_per_round=1)


def test_one_client_descends(algorithm):
    assert solve(algorithm, bowls((1, 0)), 200).losses[0] < 0.01


@pytest.mark.parametrize("local", [False, True], ids=["as is", "local steps"])
@pytest.mark.parametrize("name", [n for n, k in ALGORITHMS.items() if hasattr(k, "step_decay")])
def test_step_decay_halves_the_second_step(name, local):
    keys = {"afl": {"output": "last"}, "q-fedavg": {"q": 0.0}, "fedmdfg": {"doublings": 0}}
    keys["propfair"] = {"step_size": 1e8, "baseline": 1e9}
    keys["fedprox"] = {"proximal": 0.0}
    rule = ALGORITHMS[name](step_decay=0.5, **keys.get(name, {}))
    rule = with_local_steps(rule) if local else rule
    left = (0.9 * 0.95) ** getattr(rule, "local_steps", 1)  # of the way, by steps of 0.1 and 0.05
    result = solve(rule, bowls((1, 0)), 2 + (name == "fedmdfg"))
    assert result.w == approx([0.15 if name == "fedmgda" else 1 - left, 0])


def test_zero_losses_and_updates_move_nothing(algorithm):
    result = solve(algorithm, bowls((0, 0), (0, 0), (0, 0)), 3)
    assert result.status != "diverged"
    assert result.w.tolist() == [0, 0]
    assert np.isfinite(result.dual).all()


def test_huge_losses_overflow_no_weight(algorithm):
    result = solve(algorithm, bowls((1, 0), (0, 2), offset=1e6), 5)
    assert result.status != "diverged"
    assert np.isfinite(result.dual).all()


def test_negative_losses_are_minimised_or_refused(algorithm):
    below = bowls((1, 1), (1, -1), offset=-3.0)
    if algorithm.name in ("epo-al", "epo-search", "q-fedavg", "aaggff", "fedmdfg", "fedlf"):
        with pytest.raises(InputError, match=f"negative loss .* {algorithm.name} is defined"):
            solve(algorithm, below)
    else:
        assert solve(algorithm, below, 200).w == approx([1, 0], abs=0.2)


@pytest.mark.parametrize("plan", [{}, PARTIAL], ids=["exact", "partial"])
def test_run_that_is_restored_after_every_round_is_the_same(algorithm, plan, tmp_path):
    straight, restored = (Stage(with_local_steps(algorithm), CLIENTS, FAR, **plan) for _ in "ab")
    file = tmp_path / "checkpoint"
    for number in range(6):
        pieces = checkpoint.encode(Snapshot(number, restored.state), History(), {}, {})
        file.write_bytes(b"".join(pieces))
        stored = checkpoint.read(file)
        for array in stored.arrays.values():
            array.flags.writeable = False  # a step may not change its state in place
        restored.state = stored.restore(initial_state(restored.channel.job))[0].state
        assert restored.step().w.tolist() == straight.step().w.tolist()


def test_trains_a_torch_model_on_batches_of_sampled_clients(algorithm):
    overrides = {"rounds": 40, "batch_size": 16, "engine.backend": "local"} | PARTIAL
    result = fedepo.run("digits", overrides=overrides, algorithm=with_local_steps(algorithm))
    assert (result.status, result.rounds) == ("round-limit", 40)
    assert result.history["clients"].max() <= 3
    sizes = [client.train_size for client in result.clients]
    assert np.average(result.losses, weights=sizes) < math.log(10)


@pytest.mark.parametrize(("name", "weight"), [("term", np.exp), ("q-fedavg", np.abs)])
def test_weights_come_from_all_rows_and_not_from_the_batch(name, weight):
    overrides = {"algorithm.name": name, "batch_size": 4, "engine.backend": "local"}
    first, second = (fedepo.run("digits", overrides=overrides | {"rounds": n}) for n in (1, 2))
    assert second.dual == approx(weight(first.losses) / weight(first.losses).sum(), rel=1e-5)


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "fast"])
def test_bad_hyper_parameter_is_refused_by_name(algorithm, bad):
    for key in algorithm.field_names():
        with pytest.raises(InputError, match=rf"^algorithm\.{key} should be"):
            algorithm.from_table({key: bad}, "algorithm")


def test_search_space_is_small_and_valid_at_its_corners(algorithm):
    space = algorithm.search_space
    assert len(space) <= 2
    assert all(0 < low < high for low, high in space.values())
    for corner in itertools.product(*space.values()):
        tuned = replace(algorithm, **dict(zip(space, corner, strict=True)))
        assert solve(tuned, CLIENTS, 1, FAR, **PARTIAL).status == "round-limit"


def coin(heads):
    """The cross-entropy of predicting the probability σ(w) where P(y = 1) is `heads`."""

    def objective(w):
        loss = np.logaddexp(0, w[0]) - heads * w[0]
        return loss, 1 / (1 + np.exp(-w)) - heads

    return objective


MIN_MAX = {
    "epo-al-plus": {},
    "epo-al": {"step_size": 0.5},
    "subgradient": {},
    "smooth-max": {"step_size": 0.0005, "temperature": 0.001},
    "epo-search": {},
    "afl": {"step_size": 1.0, "dual_step_size": 0.3},
    "fedminmax": {"step_size": 1.0, "dual_step_size": 0.3},
    "drfa": {"step_size": 0.5, "dual_step_size": 0.1, "local_steps": 2},
    "group-dro": {"step_size": 1.0, "dual_step_size": 1.0},
    "term": {"tilt": 1000.0},
    "q-fedavg": {"step_size": 1.0, "q": 100.0},
}


@pytest.mark.parametrize("name", MIN_MAX)
def test_min_max_rule_predicts_one_half_for_a_sure_and_a_fair_coin(name):
    result = solve(ALGORITHMS[name](**MIN_MAX[name]), [coin(1.0), coin(0.5)], 500, [1.0])
    assert result.worst_weighted_loss == approx(math.log(2), abs=2e-3)


def test_the_average_predicts_three_quarters_for_those_coins():
    result = solve(fedepo.FedAvg(1.0), [coin(1.0), coin(0.5)], 100, [0.0])
    assert result.w == approx([math.log(3)])
    assert result.worst_weighted_loss == approx(0.8370, abs=1e-4)
