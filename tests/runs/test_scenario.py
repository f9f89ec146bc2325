import numpy as np
import pytest

import fedepo
from fedepo.runs.loading import load, parse_overrides, shipped


def loaded(*assignments, scenario="digits"):
    return load(scenario, parse_overrides(assignments))


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("round=3", 'unknown key "round". Did you mean "rounds"'),
        ("step_size=3", 'Did you mean "algorithm.step_size"'),
        ("algorithm.stepsize=3", 'unknown key "algorithm.stepsize".*Did you mean "step_size"'),
        ("algorithm.batch_size=3", "It belongs at the top"),
        ("algorithm.name=epoal", 'algorithm.name: unknown name "epoal". Did you mean "epo-al"'),
        ("algorithm.step_size=0", "algorithm.step_size should be greater than 0, but is 0"),
        ("algorithm.step_size=nan", "algorithm.step_size should be"),
        ("algorithm.step_size=true", "algorithm.step_size should be a number"),
        ("algorithm=afl", "algorithm should be a table"),
        ("data.source=digit", 'Did you mean "digits"'),
        ("data.source=", "data.source is required"),
        ("partition.alpha=-1", "partition.alpha should be greater than 0"),
        ("engine.actors=0", "engine.actors should be"),
        ("dtype=half", 'dtype should be "float32" or "float64"'),
        ("rounds.x=1", "rounds is not a table"),
        ("rounds", "needs KEY=VALUE"),
    ],
)
def test_a_bad_key_or_value_is_named(assignment, words):
    with pytest.raises(fedepo.InputError, match=words):
        loaded(assignment)


def test_naming_another_algorithm_drops_the_old_settings_whatever_the_order():
    scenario = loaded("algorithm.dual_step_size=0.5", "algorithm.name=afl")
    assert scenario.algorithm == fedepo.AFL(dual_step_size=0.5)


def test_naming_the_same_algorithm_keeps_its_settings():
    assert loaded("algorithm.name=epo-al").algorithm == loaded().algorithm != fedepo.EPOAL()


@pytest.mark.parametrize("name", shipped())
def test_shipped_scenarios_are_valid(name):
    assert load(name).plan.rounds > 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_data_is_required_and_paths_start_at_the_file(tmp_path, encoding):
    file = tmp_path / "mine.toml"
    file.write_text('[data]\r\nsource = "fashion-mnist"\r\npath = "bilder/größe"\r\n', encoding)
    scenario = load(file)
    assert scenario.data.path == str(tmp_path / "bilder/größe")
    assert (scenario.algorithm, scenario.plan.rounds) == (fedepo.EPOALPlus(), 300)


@pytest.mark.parametrize(
    ("line", "cause"),
    [("[data", ""), ("seed =\xa01", "NO-BREAK SPACE"), ("dtype = “float64”", "QUOTATION MARK")],
)
def test_broken_toml_names_the_line_and_a_character_that_only_looks_right(line, cause, tmp_path):
    (tmp_path / "bad.toml").write_text(f"rounds = 3\n{line}\n", "utf-8")
    with pytest.raises(fedepo.InputError, match=rf"bad\.toml.*line 2.*{cause}"):
        load(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("given", "stored"),
    [(np.arange(1, 6), [1, 2, 3, 4, 5]), ({"client-1": np.float32(2)}, {"client-1": 2.0})],
)
def test_a_numpy_preference_can_be_stored(given, stored, tmp_path):
    overrides = {"preference": given, "rounds": 1, "engine.backend": "local"}
    fedepo.run("convex-anchors", tmp_path, overrides=overrides)
    assert load(tmp_path / "scenario.toml").keys["preference"] == stored


@pytest.mark.parametrize(
    ("scenario", "overrides", "words"),
    [
        ({"data": {}}, None, "a file or a shipped name, not a dict"),
        ("x" * 300, None, "neither a file nor"),
        ("digits", ["rounds=3"], "should map dotted keys"),
        ("digits", {3: 1}, "should map dotted keys"),
    ],
    ids=["table", "long-name", "list", "number-key"],
)
def test_a_wrong_kind_of_scenario_or_overrides_is_bad_input(scenario, overrides, words):
    with pytest.raises(fedepo.InputError, match=words):
        load(scenario, overrides)


def test_a_tilde_is_the_home_folder_and_otherwise_a_plain_name(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.toml").write_text('data = {source = "table", label = "y", path = "~$v.xlsx"}')
    assert load("~/a.toml").data.path == str(tmp_path / "~$v.xlsx")
    assert load("a.toml", {"data.path": "~old.csv"}).data.path == str(tmp_path / "~old.csv")


def test_a_whole_table_as_override_is_left_unchanged_and_its_paths_are_from_here(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    data = {"source": "table", "path": "visits.csv", "label": "y"}
    scenario = load("digits", {"data": data, "data.label": "z"})
    assert (scenario.data.path, scenario.data.label) == (str(tmp_path / "visits.csv"), "z")
    assert data["label"] == "y"
