import shutil
import warnings

import numpy as np
import pytest
from safetensors.numpy import load_file

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine import backend
from fedepo.engine.job import make_job
from fedepo.runs.execution import execute
from fedepo.runs.loading import load
from scripts.chaos import same
from tests.engine.faults import anchors, prepare

LOCAL = {"engine.backend": "local"}
NOISE = {"exact": {}, "sampled": {"clients_per_round": 3, "client_dropout": 0.3}}
every_algorithm = pytest.mark.parametrize("name", ALGORITHMS)


def accepted(problem):
    try:
        make_job(problem.problem, problem.scenario.algorithm, problem.scenario.plan)
    except fedepo.InputError as refusal:
        pytest.skip(str(refusal))
    return problem


def stopping_every(rounds, problem, out, monkeypatch):
    """The result of a run that is interrupted and resumed again and again."""
    monkeypatch.setattr(backend, "STRETCH", 0)  # the driver then hears of every round
    monkeypatch.setattr("os.fsync", lambda descriptor: None)

    def stop(history, limit):
        if len(history) % rounds == 0 and len(history) not in stops:
            stops.add(len(history))
            raise fedepo.RunError("stop")

    stops = set()
    while True:
        try:
            result = execute(*problem, out, resume=True, watch=stop)
        except fedepo.RunError as error:
            assert str(error) == "stop"
        else:
            assert len(stops) == result.rounds // rounds > 0
            return result


@every_algorithm
@pytest.mark.parametrize("noise", NOISE)
def test_resuming_after_every_round_changes_no_bit(name, noise, tmp_path, monkeypatch):
    problem = accepted(anchors(LOCAL | NOISE[noise] | {"algorithm.name": name, "rounds": 22}))
    resumed, whole = stopping_every(1, problem, tmp_path, monkeypatch), execute(*problem, None)
    assert same(resumed, whole)
    np.testing.assert_equal(resumed.history.duals, whole.history.duals)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("visits"), np.random.default_rng(0)
    rows = [f"{'abcd'[i % 4]},{rng.normal():.3f},{rng.normal():.3f},{i % 3}" for i in range(60)]
    (folder / "visits.csv").write_text("\n".join(["site,x,z,outcome", *rows]))
    (folder / "visits.toml").write_text(
        'rounds = 6\n[data]\nsource = "table"\npath = "visits.csv"\nlabel = "outcome"\n'
        'client = "site"\n[engine]\nbackend = "local"\n'
    )
    return folder / "visits.toml"


@every_algorithm
def test_resuming_with_batches_changes_no_bit(name, visits, tmp_path, monkeypatch):
    settings = NOISE["sampled"] | {"algorithm.name": name, "batch_size": 4, "model.kind": "mlp"}
    problem = accepted(prepare(load(visits, settings)))
    assert same(stopping_every(3, problem, tmp_path, monkeypatch), execute(*problem, None))


def test_resuming_with_batch_norm_and_dropout_gives_the_same_model_file(
    visits, tmp_path, monkeypatch
):
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "def build(shape, outputs):\n"
        "    return nn.Sequential(\n"
        "        nn.Linear(2, 5), nn.BatchNorm1d(5), nn.Dropout(0.3), nn.Linear(5, outputs)\n"
        "    )\n"
    )
    problem = prepare(load(visits, {"model.kind": f"{tmp_path}/net.py:build"}))
    execute(*problem, tmp_path / "whole")
    stopping_every(2, problem, tmp_path / "resumed", monkeypatch)
    whole, resumed = (
        load_file(tmp_path / run / "model.safetensors") for run in ("whole", "resumed")
    )
    assert whole["1.running_mean"].any()
    np.testing.assert_equal(resumed, whole)


@every_algorithm
@pytest.mark.parametrize("noise", NOISE)
def test_an_extended_run_is_the_longer_run_or_warns_that_it_is_not(name, noise, tmp_path):
    settings = LOCAL | NOISE[noise] | {"algorithm.name": name}
    execute(*accepted(anchors(settings | {"rounds": 9})), tmp_path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        extended = execute(*anchors(settings), tmp_path, resume=True)
    whole = execute(*anchors(settings), None)
    warned = any("schedule" in str(warning.message) for warning in caught)
    assert extended.rounds > 9
    assert (extended.w.tobytes() == whole.w.tobytes()) != warned


def test_resuming_a_finished_run_gives_its_result_again(tmp_path):
    assert same(execute(*anchors(LOCAL), tmp_path), execute(*anchors(LOCAL), tmp_path, resume=True))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"algorithm.penalty": 7.0}, r"algorithm.penalty was [\d.]+ and is now 7.0"),
        ({"algorithm.name": "afl"}, 'algorithm.name was "epo-al" and is now "afl"'),
        ({"data.clients": 5}, "data.clients was 4 and is now 5"),
        ({"clients_per_round": 2}, "clients_per_round was not set and is now 2"),
        ({"preference": {"client-1": 2}}, "preference.client-1 was not set and is now 2"),
        ({"rounds": 10}, "rounds is 10, but the run has already done 30"),
    ],
)
def test_a_changed_scenario_is_refused_by_name(change, named, tmp_path):
    execute(*anchors(LOCAL), tmp_path)
    before = (tmp_path / "scenario.toml").read_text()
    with pytest.raises(fedepo.InputError, match=named):
        execute(*anchors(LOCAL | change), tmp_path, resume=True)
    assert (tmp_path / "scenario.toml").read_text() == before


def test_data_may_move_but_not_change(visits, tmp_path):
    out, copy = tmp_path / "run", shutil.copytree(visits.parent, tmp_path / "moved")
    fedepo.run(visits, out, overrides={"rounds": 2})
    assert fedepo.run(copy / visits.name, out, overrides={"rounds": 4}, resume=True).rounds == 4
    table = copy / "visits.csv"
    table.write_text(table.read_text().replace(",0.", ",1.", 8))
    with pytest.raises(fedepo.InputError, match=r"the training data .*changed"):
        fedepo.run(copy / visits.name, out, overrides={"rounds": 9}, resume=True)


def test_drop_out_follows_the_seed_and_the_history_counts_who_took_part():
    problem = anchors(LOCAL | {"client_dropout": 0.25, "rounds": 400, "evaluate_every": 400})
    calls = []

    def counted(objective):
        return lambda w: calls.append(None) or objective(w)

    objectives = [counted(objective) for objective in problem.objectives]
    present = execute(*problem.with_objectives(objectives), None).history["clients"]
    assert len(calls) == present.sum() + 2 * 4  # everyone is evaluated first and last
    assert present.mean() == pytest.approx(3, abs=0.15)
    assert list(execute(*problem, None).history["clients"]) == list(present)
    other = anchors(LOCAL | {"client_dropout": 0.25, "rounds": 400, "seed": 1})
    assert list(execute(*other, None).history["clients"]) != list(present)
