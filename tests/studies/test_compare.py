import json
import math
import re
from dataclasses import dataclass

import pytest
from pytest import approx

import fedepo
from fedepo.algorithms.registry import ALGORITHMS
from tests.studies.rules import ANCHOR, Crash, Explode, Refuse, Shrink, write

DIGITS = {"engine.backend": "local", "rounds": 5, "compare.grid_size": 2}


@pytest.fixture
def anchor(tmp_path):
    return write(tmp_path, ANCHOR)


def distance(anchor, seed):
    initial = fedepo.run(anchor, overrides={"rounds": 0, "seed": seed}).worst_weighted_loss
    return math.sqrt((initial + 1) ** 2 - 1)


def test_every_algorithm_starts_from_its_seeds_own_problem(anchor):
    found = fedepo.compare(anchor, algorithms={"slow": Shrink(0.5), "fast": Shrink(0.75)}, seeds=2)
    assert list(found.results.index) == ["fast", "slow"]
    expected = [
        math.hypot(1, distance(anchor, seed) * left**4) - 1
        for left in (0.25, 0.5)
        for seed in (0, 1)
    ]
    assert list(found.runs.worst_weighted_loss) == approx(expected)
    assert found.finding.startswith("fast has the lowest worst-client training loss")


def test_a_class_is_tuned_and_an_instance_is_not(anchor):
    algorithms = {"tuned": Shrink, "given": Shrink(0.25)}
    found = fedepo.compare(anchor, algorithms=algorithms, overrides={"compare.grid_size": 5})
    assert list(found.tuning.settings) == [f"share = {x}" for x in (0.125, 0.25, 0.5, 1.0, 2.0)]
    assert list(found.tuning.chosen) == [False, False, False, True, False]
    assert found.results.worst_weighted_loss["tuned"] == approx(0, abs=1e-20)
    assert dict(found.results.tuned) == {"tuned": True, "given": False}


def test_costs_count_up_to_the_first_round_at_the_target(anchor):
    algorithms = {"fast": Shrink(0.75), "slow": Shrink(0.5), "never": Shrink(0.01)}
    target = math.hypot(1, distance(anchor, 0) / 7) - 1  # 1/16 after 2 rounds; 1/8 after 3
    results = fedepo.compare(
        anchor, algorithms=algorithms, seeds=1, overrides={"compare.target_loss": target}
    ).results
    assert list(results.rounds_to_target) == approx([2, 3, math.nan], nan_ok=True)
    assert list(results.gradient_steps_to_target[:2]) == [2, 3]
    assert results.bytes_to_target["fast"] == 2 * 8 * (3 + 1 + 3)  # the model, a loss, a gradient
    assert list(results.seeds_at_target) == [1, 1, 0]


def test_only_exact_rounds_can_reach_the_target():
    overrides = {"batch_size": 8, "evaluate_every": 3, "compare.target_loss": 100.0}
    found = fedepo.compare(
        "digits", algorithms=[fedepo.FedAvg()], seeds=1, overrides=DIGITS | overrides
    )
    assert found.results.rounds_to_target["fedavg"] == 3


def test_identical_algorithms_tie(anchor):
    found = fedepo.compare(anchor, algorithms={"a": Shrink(), "b": Shrink(), "c": Shrink(0.1)})
    assert found.finding.startswith("a and b tie for the lowest")


def test_setbacks_are_rows(anchor):
    found = fedepo.compare(anchor, algorithms=[Crash, Explode, Refuse, Shrink()], seeds=1)
    assert dict(found.results.status) == {
        "Shrink": "finished",
        "Crash": "failed",
        "Explode": "diverged",
        "Refuse": "refused",
    }
    assert found.runs.message[1] == "ZeroDivisionError: my own bug"
    assert found.results.worst_weighted_loss[1:].isna().all()


def test_one_bad_seed_leaves_no_mean(anchor):
    first = fedepo.run(anchor, overrides={"rounds": 0}).w

    class Lucky(Shrink):
        def init(self, w, clients):
            return super().init(w if (w == first).all() else w * math.inf, clients)

    row = fedepo.compare(anchor, algorithms=[Lucky()]).results.loc["Lucky"]
    assert row.status == "diverged on 2 of 3 seeds"
    assert row.worst_weighted_loss is None


def test_tuning_sees_neither_the_test_rows_nor_all_the_training_rows():
    from fedepo.runs.build import build_problem
    from fedepo.runs.execution import execute
    from fedepo.runs.loading import load

    overrides = DIGITS | {"compare.search.fedavg.step_size": [0.01, 1.0], "partition.clients": 11}
    found = fedepo.compare("digits", algorithms=["fedavg"], seeds=1, overrides=overrides)
    scenario = load("digits", DIGITS | {"partition.clients": 11}).using(fedepo.FedAvg(1.0))
    tuned, final = (execute(build_problem(scenario, share), scenario) for share in (0.2, 0.0))
    worst_two = sorted(client.metrics["validation"]["loss"] for client in tuned.clients)[-2:]
    assert all(client.test_loss is None for client in tuned.clients)
    assert found.tuning.score[1] == approx(sum(worst_two) / 2, rel=1e-5)
    assert list(found.clients.test_loss) == approx([c.test_loss for c in final.clients], rel=1e-5)


def test_gap_is_measured_from_the_certified_optimum():
    overrides = DIGITS | {"rounds": 200, "data.test_fraction": 0, "partition.kind": "by-label"}
    found = fedepo.compare(
        "digits", algorithms=["epo-al-plus", fedepo.FedAvg()], seeds=1, overrides=overrides
    )
    fedavg = found.results.loc["fedavg"]
    assert fedavg.worst_weighted_loss - fedavg.gap == approx(0.2860072, abs=2e-4)


@pytest.mark.parametrize(("bound", "shown"), [(0.0, True), (-50.0, False)])
def test_a_bound_that_says_nothing_gives_no_gap(anchor, bound, shown):
    class Proving(Shrink):
        def answer(self, state):
            return fedepo.Answer(state.w, state.dual, lower_bound=bound)

    row = fedepo.compare(anchor, algorithms=[Proving()]).results.loc["Proving"]
    assert row.gap == (row.worst_weighted_loss if shown else None)


def test_shared_local_training_reaches_those_that_have_it():
    overrides = DIGITS | {"compare.local_steps": 3, "compare.settings.term.local_steps": 2}
    overrides |= {"compare.settings.fedavg.server_step_size": 0.1, "compare.grid_size": 1}
    found = fedepo.compare(
        "digits", algorithms=["fedavg", "term", "epo-al"], seeds=1, overrides=overrides
    )
    assert dict(found.results.gradient_steps) == {"fedavg": 75, "term": 50, "epo-al": 25}


def test_local_training_that_an_algorithm_cannot_honour_is_a_refusal():
    overrides = DIGITS | {"compare.local_epochs": 1}
    found = fedepo.compare("digits", algorithms=["drfa"], seeds=1, overrides=overrides)
    assert found.results.status["drfa"] == "refused"
    assert "local_epochs" in found.runs.message[0]


def test_a_variant_keeps_its_fixed_field_out_of_the_grid(anchor):
    overrides = {"compare.settings.mine.name": "afl", "compare.settings.mine.step_size": 0.5}
    found = fedepo.compare(anchor, algorithms=["mine"], seeds=2, overrides=overrides)
    assert len(found.tuning) == 9
    assert all(text.startswith("dual_step_size") for text in found.tuning.settings)
    assert found.runs.settings[0].startswith("step_size = 0.5, dual_step_size")


def test_each_seed_can_have_its_own_grid(anchor):
    overrides = {"compare.tune_each_seed": True, "compare.grid_size": 2, "seed": 7}
    found = fedepo.compare(anchor, algorithms=[Shrink], seeds=2, overrides=overrides)
    assert list(found.tuning.seed) == [7, 7, 8, 8]


@pytest.mark.parametrize(
    ("changes", "tuned_on", "warned"),
    [
        ({}, [0, 1], False),
        ({"data.test_path": "test.csv"}, [0], False),
        ({"data.test_path": "test.csv", "data.test_fraction": 0.5}, [0, 1], False),
        ({"data.test_fraction": 0}, [0], False),
        ({"compare.tune_each_seed": False}, [0], True),
    ],
)
def test_no_grid_serves_a_seed_whose_test_rows_it_saw(
    tmp_path, monkeypatch, changes, tuned_on, warned
):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{'ab'[k % 2]},{k % 7},{int(k % 7 > 3)}\n" for k in range(40))
    for name in ("train.csv", "test.csv"):
        (tmp_path / name).write_text("site,x,y\n" + rows)
    table = '[data]\nsource = "table"\npath = "train.csv"\nlabel = "y"\nclient = "site"\n'
    overrides = DIGITS | {"compare.grid_size": 1} | changes
    found = fedepo.compare(
        write(tmp_path, table), algorithms=["fedavg"], seeds=2, overrides=overrides
    )
    assert list(found.tuning.seed) == tuned_on
    assert any("test figures may flatter" in note for note in found.notes) == warned


def test_quadratic_rules_sit_out_large_federations_unless_named(anchor):
    overrides = {"data.clients": 60, "rounds": 1, "compare.grid_size": 0}
    status = fedepo.compare(anchor, seeds=1, overrides=overrides).results.status
    assert set(status.index[status == "skipped"]) == {
        "epo-search",
        "fedmgda",
        "fedfv",
        "fedmdfg",
        "fedlf",
    }
    named = fedepo.compare(anchor, algorithms=["fedfv"], seeds=1, overrides=overrides)
    assert named.results.status["fedfv"] == "finished"


def test_settings_without_effect_are_noted(anchor):
    overrides = {"compare.local_steps": 2, "compare.settings.afl.output": "last"}
    notes = fedepo.compare(
        anchor, algorithms=[Shrink()], overrides=overrides | {"engine.actors": 2}
    ).notes
    for note, word in zip(notes, ('"afl"', "local_steps", "engine.actors"), strict=True):
        assert word in note


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithms": ["afll"]}, 'Did you mean "afl"?'),
        ({"algorithms": ["afl", "afl"]}, "twice"),
        ({"algorithms": "afl"}, "should be a list"),
        ({"algorithms": []}, "empty"),
        ({"algorithms": [3]}, "is not a name"),
        ({"seeds": 0}, "seeds should be"),
        ({"overrides": {"rounds": 0}}, "nothing to compare"),
        ({"overrides": {"algorithm.step_size": 1}}, "compare.settings"),
        ({"overrides": {"compare.settings.afll.output": "last"}}, 'Did you mean "afl"?'),
        ({"overrides": {"compare.settings.afl.outpt": "last"}}, "compare.settings.afl.outpt"),
        ({"overrides": {"compare.search.afl.step_size": [1, 0.1]}}, "[low, high]"),
        ({"overrides": {"compare.search.afl.stepsize": [0.1, 1]}}, 'Did you mean "step_size"?'),
        ({"overrides": {"compare.validation": 0.1}}, "has no data"),
        ({"overrides": {"compare.local_steps": 2, "compare.local_epochs": 1}}, "exclude"),
        ({"overrides": {"preference": [1, 2]}}, "preference has 2 entries"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(anchor, tmp_path, arguments, message):
    with pytest.raises(fedepo.InputError, match=re.escape(message)):
        fedepo.compare(anchor, tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_resuming_after_ctrl_c_runs_only_what_is_missing(anchor, tmp_path):
    started = []

    @dataclass(frozen=True)
    class Watched(Shrink):
        def init(self, w, clients):
            started.append(self.share)
            if len(started) == 4:
                raise KeyboardInterrupt
            return super().init(w, clients)

    out = tmp_path / "out"
    arguments = {"algorithms": [Watched], "seeds": 2, "overrides": {"compare.grid_size": 2}}
    with pytest.raises(KeyboardInterrupt):
        fedepo.compare(anchor, out, **arguments)
    with pytest.raises(fedepo.InputError, match="--resume"):
        fedepo.compare(anchor, out, **arguments)
    with pytest.raises(fedepo.InputError, match="seeds was 2 and is now 3"):
        fedepo.compare(anchor, out, resume=True, **arguments | {"seeds": 3})
    with pytest.raises(fedepo.InputError, match="algorithms was"):
        fedepo.compare(anchor, out, resume=True, **arguments | {"algorithms": ["afl"]})
    resumed = fedepo.compare(anchor, out, resume=True, **arguments)
    assert started == [0.125, 2.0, 0.125, 0.125, 0.125]
    expected = [math.hypot(1, distance(anchor, seed) * 0.875**4) - 1 for seed in (0, 1)]
    assert list(resumed.runs.worst_weighted_loss) == approx(expected)
    assert json.loads((out / "study.json").read_text())["seeds"] == [0, 1]


@pytest.mark.parametrize("says_so", [True, False])
def test_a_comparison_that_named_no_algorithms_keeps_its_list(
    anchor, tmp_path, monkeypatch, says_so
):
    def labels(folder, **arguments):
        overrides = {"rounds": 1, "compare.grid_size": 0}
        found = fedepo.compare(anchor, folder, seeds=1, overrides=overrides, **arguments)
        return set(found.results.index)

    monkeypatch.setattr("fedepo.report.study_report.write_study_report", lambda *_: None)
    out = tmp_path / "out"
    begun = labels(out)
    if not says_so:
        study = json.loads((out / "study.json").read_text())
        del study["named"]
        (out / "study.json").write_text(json.dumps(study))
    monkeypatch.setitem(ALGORITHMS, "newer", Refuse)
    assert labels(out, resume=True) == begun
    assert labels(None) == begun | {"newer"}


def test_ray_gives_the_results_of_the_plain_loop(ray_cluster):
    class Mine(fedepo.FedAvg):
        pass

    arguments = {"algorithms": [Mine, "afl", Crash], "seeds": 2}
    overrides = DIGITS | {"batch_size": 16, "clients_per_round": 3}
    here, there = (
        fedepo.compare("digits", overrides=overrides | {"engine.backend": backend}, **arguments)
        for backend in ("local", "ray")
    )
    assert dict(there.results.status) == {"Mine": "finished", "afl": "finished", "Crash": "failed"}
    assert list(there.clients.train_loss) == approx(list(here.clients.train_loss), rel=1e-6)
    assert list(there.tuning.score) == approx(list(here.tuning.score), rel=1e-6)
