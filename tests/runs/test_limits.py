"""Enormous settings are refused in a few words, and generous ones still run."""

import dataclasses
import functools
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, get_args, get_origin, get_type_hints

import psutil
import pytest
import torch

import fedepo
from fedepo.cli.main import main
from fedepo.config import _Limit
from fedepo.objectives.models import MODELS
from fedepo.runs.loading import load, parse_overrides
from fedepo.runs.scenario import (
    ALGORITHMS,
    FAMILIES,
    PARTITIONS,
    SOURCES,
    Comparison,
    Engine,
    Plan,
)
from fedepo.studies.paper.protocol import Protocol

KINDS = [Plan, Engine, Comparison, Protocol] + [
    kind for kinds in (ALGORITHMS, FAMILIES, PARTITIONS, SOURCES, MODELS) for kind in kinds.values()
]
LOCAL = {"engine.backend": "local", "engine.threads": 1}


def limits_on_integers(hint, limit=None):
    if get_origin(hint) is Annotated:
        rules = [getattr(each, "func", None) for each in hint.__metadata__]
        limit = next((each for each in rules if isinstance(each, _Limit)), None)
        yield from limits_on_integers(hint.__origin__, limit)
    elif hint is int:
        yield limit
    else:
        for part in get_args(hint):
            yield from limits_on_integers(part)


def test_every_size_has_a_limit_that_the_manual_states():
    page = (Path(__file__).parents[2] / "docs/scenarios.md").read_text()
    rows = page.partition("## Limits")[2].splitlines()
    unstated = set()
    for kind in KINDS:
        hints = get_type_hints(kind, include_extras=True)
        for field in dataclasses.fields(kind):
            for limit in limits_on_integers(hints[field.name]):
                words = limit.words.split()[0] if limit else "no limit"
                if not any(field.name in row and words in row for row in rows):
                    unstated.add((field.name, words))
    assert unstated == {
        ("classes", "no limit"),  # an image source's labels, which count nothing
        ("missing", "no limit"),  # and a table's codes for a blank
        ("clients_per_round", "1e308"),  # held to the clients
        ("gap_trials", "1e308"),  # held to the trials
    }


def refusal(call, *arguments, **keywords):
    with pytest.raises(fedepo.InputError) as caught:
        call(*arguments, **keywords)
    assert len(str(caught.value)) < 1000
    return str(caught.value)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("rounds = " + "7" * 4301, "more than 4,300 digits"),
        ("dtype = 0x" + "f" * 4000, "dtype has an integer of more than 4,300 digits"),
        ("rounds = " + "7" * 400, "rounds should be at most 1e308, but is 777"),
        ("shrinkage = " + "7" * 400, "shrinkage should be a number"),
        ("engine.threads = " + "7" * 400, "engine.threads should be at most 4,096"),
        ("preference = " + "[" * 101 + "1" + "]" * 101, "preference is nested more than 100"),
        ("preference = " + "[" * 9000 + "]" * 9000, "more than 100 levels"),
        ("engine = " + "{a=" * 9000 + "1" + "}" * 9000, "more than 100 levels"),
        ("engine = {" + "a.'b'.\"c\"." * 900 + "d = 1}", "more than 100 levels"),
        ("preference = [" + "1," * 1_000_001 + "]", "more than 1,000,000 values"),
        ("model = {kind='mlp', hidden=[" + "1," * 10_001 + "]}", "at most 10,000 entries long"),
        ("model = {kind='mlp', hidden=[4, 100_000_001]}", "hidden should be at most 100,000,000,"),
        ("k" * 50_000 + " = 1", 'unknown key "kkk'),
        ("algorithm.name = '" + "k" * 50_000 + ":Rule'", "cannot import"),
        ("data = {source='table', label='y', path='" + "k" * 5000 + "'}", "no file can be named"),
        ('data = {source="table", label="y", path="a\\u0000"}', "no file can be named"),
    ],
    ids=lambda text: text[:24],
)
def test_a_file_and_an_assignment_meet_the_same_limits(line, words, tmp_path):
    file = tmp_path / "big.toml"
    file.write_text(line if line.startswith("data") else f'{line}\ndata.source = "digits"')
    assert words in refusal(load, file)
    assert words in refusal(lambda: load("digits", parse_overrides([line])))


def test_a_data_file_given_as_the_scenario_is_not_read(tmp_path):
    with (tmp_path / "dump.toml").open("wb") as file:
        file.truncate(2**36)
    assert "larger than 16 MiB" in refusal(load, tmp_path / "dump.toml")


def test_values_that_only_python_can_give():
    deep = functools.reduce(lambda inner, _: [inner], range(5000), 1)
    cyclic = {}
    cyclic["again"] = cyclic
    wide = [[[0] * 2000] * 2000] * 2000
    assert "100 levels" in refusal(load, "digits", {"engine": cyclic})
    assert "1,000,000 values" in refusal(load, "digits", {"preference": wide})
    assert "1,000,000 values" in refusal(load, "digits", {"preference": range(10**30)})
    assert "nested too deeply" in refusal(fedepo.FedAvg, local_steps=deep)
    assert "cannot spell" in refusal(load, "heart", {"data.path": "\ud800"})
    assert "4,300 digits" in refusal(Plan, seed=10**4300)


@pytest.mark.parametrize(
    ("scenario", "overrides", "words"),
    [
        # 65 · 6000 + 6001 · 6000 + 6001 · 10
        ("digits", {"model": {"kind": "mlp", "hidden": [6000] * 2}}, "36,456,010 parameters"),
        ("digits", {"model": {"kind": "cnn", "channels": [2000] * 2}}, "model.channels: a model"),
        ("convex-anchors", {"data.clients": 9999, "data.dimension": 10**4}, "at least 1.6 GB"),
        ("convex-anchors", {"data.clients": 12_000, "algorithm.name": "fedfv"}, "clients a round"),
        ("synthetic", {"data.rows": 20_000, "data.classes": 9000}, "data.classes needs"),
        (
            "synthetic",
            {"data.clients": 10**4, "data.features": 10**4, "data.classes": 10**4},
            "clients × features × classes is 1,000,000,000,000",
        ),
    ],
)
def test_sizes_that_are_too_large_together(scenario, overrides, words, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    assert words in refusal(fedepo.run, scenario, overrides=LOCAL | overrides)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("compare digits --seeds 1000001", "seeds should be at most 1,000,000"),
        ("compare digits --seeds 9999 --set compare.grid_size=9999", "limit is 10,000,000"),
        ("compare digits --seeds " + "1" * 5000, "has too many digits"),
        ("paper scaling --trials 100001", "trials should be at most 100,000"),
        ("paper scaling --clients 2,100001", "clients should be at most 100,000"),
    ],
    ids=lambda text: text[:30],
)
def test_flags_end_with_status_2(command, words, exit_of):
    status, message = exit_of(command)
    assert (status, words in message, len(message) < 500) == (2, True, True)


@pytest.mark.parametrize("allocate", [bytearray, torch.empty])
def test_memory_that_runs_out_later_ends_in_words(allocate, exit_of, monkeypatch):
    monkeypatch.setattr("fedepo.cli.run.open_problem", lambda *_: allocate(2**60))
    status, message = exit_of("run digits")
    assert (status, "out of memory" in message) == (2, True)


@pytest.fixture
def exit_of(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(command):
        monkeypatch.setattr(sys, "argv", ["fedepo", *command.split()])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, capsys.readouterr().err

    return run


@pytest.mark.parametrize("rounds", [10**12, 10**308], ids=["1e12", "1e308"])
def test_more_rounds_than_needed_mean_until_converged(rounds, tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    overrides = LOCAL | {"algorithm.name": "epo-al-plus", "rounds": rounds, "seed": 10**4300 - 1}
    assert fedepo.run("convex-anchors", tmp_path, overrides=overrides).status == "converged"
    assert load(tmp_path / "scenario.toml").plan.rounds == rounds


def test_a_batch_beyond_64_bits_is_all_the_rows():
    keys = LOCAL | {"rounds": 2, "algorithm.name": "fedavg", "algorithm.local_steps": 2}
    whole = fedepo.run("digits", overrides=keys)
    assert fedepo.run("digits", overrides=keys | {"batch_size": 2**70}).w == pytest.approx(whole.w)


def test_a_comparison_takes_seeds_too_long_for_a_files_name():
    overrides = LOCAL | {"rounds": 2, "seed": 10**250, "compare.grid_size": 0}
    result = fedepo.compare("convex-anchors", algorithms=["afl"], seeds=2, overrides=overrides)
    assert result.runs["worst_weighted_loss"].nunique() == 2


def test_the_largest_alpha_gives_equal_clients():
    keys = {"rounds": 0, "partition.kind": "quantity-skew", "partition.alpha": 1e308}
    sizes = [client.train_size for client in fedepo.run("digits", overrides=LOCAL | keys).clients]
    assert max(sizes) - min(sizes) <= 1


def test_a_local_step_beyond_float32_diverges():
    rule = {"name": "fedavg", "step_size": 1e300, "local_steps": 2}
    result = fedepo.run("digits", overrides=LOCAL | {"algorithm": rule, "engine.fuse": False})
    assert result.status == "diverged"
