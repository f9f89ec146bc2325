"""Data from the scenario to the saved run, and back through `load`."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits

import fedepo
from fedepo import load
from tests.data.samples import CLEAN, HEADER, ROWS, save

LOCAL = {"engine.backend": "local"}
SCENARIO = """
rounds = 30
dtype = "float64"
engine.backend = "local"
data = {source = "table", path = "t.csv", label = "outcome", client = "hospital", test_fraction = 0}
"""


def run_table(folder, content=CLEAN, resume=False, **overrides):
    save(folder / "t.csv", content)
    return fedepo.run(
        save(folder / "s.toml", SCENARIO), folder / "run", overrides=overrides, resume=resume
    )


@pytest.mark.parametrize(("name", "optimum"), [("heart", 0.4664769), ("adult", 0.4564838)])
def test_the_reference_optimum_is_reached(public_data, name, optimum):
    result = fedepo.run(name, overrides=LOCAL | {"data.test_fraction": 0})
    assert result.worst_weighted_loss == pytest.approx(optimum, abs=1e-5)
    assert optimum - 1e-3 < result.lower_bound <= optimum + 1e-7  # the reference has 7 decimals


def test_fedproxs_leaf_file_trains(public_data):
    file = public_data / "leaf" / "synthetic_1_1_test.json"
    overrides = LOCAL | {
        "data.source": "leaf",
        "data.path": file,
        "data.test_fraction": 0,
        "rounds": 40,
    }
    result = fedepo.run("synthetic", overrides=overrides)
    sizes = [client.train_size for client in result.clients]
    assert (len(sizes), sum(sizes), min(sizes), max(sizes)) == (30, 1084, 5, 662)
    assert result.worst_weighted_loss < 0.7 * np.log(10)


def test_the_synthetic_scenario_trains():
    result = fedepo.run("synthetic", overrides=LOCAL | {"rounds": 20})
    assert len(result.clients) == 30 and result.worst_weighted_loss < np.log(10)


@pytest.mark.parametrize(
    ("overrides", "task", "outputs"),
    [
        ({}, "classification", 2),
        ({"model.kind": "logistic"}, "classification", 2),
        ({"model.kind": "linear"}, "regression", 1),
        ({"model.kind": "linear", "data.task": "classification"}, "classification", 2),
        ({"model.kind": "linear", "data.label": "ward"}, "classification", 2),
        ({"data.task": "regression"}, "regression", 1),
    ],
)
def test_the_task_is_saved_and_the_run_repeats_and_resumes(tmp_path, overrides, task, outputs):
    result = run_table(tmp_path, **overrides)
    saved = tmp_path / "run" / "scenario.toml"
    assert tomllib.loads(saved.read_text("utf-8"))["data"]["task"] == task
    assert result.model.out_features == outputs
    assert np.array_equal(fedepo.run(saved).w, result.w)
    assert np.array_equal(run_table(tmp_path, resume=True, **overrides).w, result.w)


def test_a_client_without_test_rows_has_no_test_metric(tmp_path):
    run_table(tmp_path, CLEAN + "Bern,1,1,café,1\n", **{"data.test_fraction": 0.4})
    summary = json.loads((tmp_path / "run" / "summary.json").read_bytes())
    bern, mary, _ = summary["clients"]
    assert (bern["test_loss"], bern["test_accuracy"]) == (None, None) and mary["test_loss"] > 0
    assert any("imputed" in note for note in summary["data"]["notes"])


def test_a_loaded_regression_predicts_the_line_it_was_given(tmp_path):
    rows = "".join(f"A,{x},{w},{2 * x + 5 * (w == 'b')}\n" for x in (1, 2, 4) for w in "ab")
    run_table(
        tmp_path, "hospital,x,ward,outcome\n" + rows, **{"model.kind": "linear", "model.l2": 1e-9}
    )
    (tmp_path / "t.csv").unlink()
    trained = load((tmp_path / "run").rename(tmp_path / "moved"))
    assert trained.classes is None
    new = save(tmp_path / "new.csv", "Ward;note;X\nb;hello;1,5\na;;10\n")
    assert trained.predict(new) == pytest.approx([8, 20], abs=1e-3)
    with pytest.raises(fedepo.InputError, match='no column "x"'):
        trained.predict(pd.DataFrame({"ward": ["a"]}))
    with pytest.raises(fedepo.InputError, match='row 2, column "x": "many"'):
        trained.predict(pd.DataFrame({"ward": ["a", "a"], "x": [1, "many"]}))


def test_a_loaded_classifier_has_the_runs_losses(tmp_path):
    result = run_table(tmp_path, **{"model.kind": "mlp", "model.hidden": 3})
    trained, frame = load(tmp_path / "run"), pd.DataFrame(ROWS, columns=HEADER)
    with pytest.warns(UserWarning, match="imputed"):
        chances, names = trained.probabilities(frame), trained.predict(frame)
    losses = pd.Series(-np.log(chances[np.arange(5), frame.outcome])).groupby(frame.hospital).mean()
    assert losses.tolist() == pytest.approx(result.losses)
    assert names.tolist() == [str(best) for best in chances.argmax(1)]


def test_a_loaded_image_model_takes_raw_pixels(tmp_path):
    changes = {"rounds": 2, "model.kind": "cnn", "model.l2": 0, "data.test_fraction": 0}
    overrides = LOCAL | changes | {"data.classes": [7, 1], "partition.clients": 1}
    result = fedepo.run("digits", tmp_path / "run", overrides=overrides)
    trained, digits = load(tmp_path / "run"), load_digits()
    keep = np.isin(digits.target, [7, 1])
    chances = trained.probabilities(digits.images[keep])
    right = np.where(digits.target[keep] == 7, chances[:, 0], chances[:, 1])
    assert trained.classes == ("7", "1")
    assert -np.log(right).mean() == pytest.approx(result.losses[0], rel=1e-4)
    with pytest.raises(fedepo.InputError, match=r"samples of shape \(1, 8, 8\)"):
        trained.predict(digits.images[0])


def test_load_refuses_what_is_no_whole_run(tmp_path):
    with pytest.raises(fedepo.InputError, match="folder of a finished run"):
        load(tmp_path)
    run_table(tmp_path)
    save(tmp_path / "run" / "model.safetensors", "cut")
    with pytest.raises(fedepo.InputError, match=r"model\.safetensors is damaged"):
        load(tmp_path / "run")


def test_the_example_of_the_docs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
    blocks = dict(re.findall(r"(?s)```(\w+)\n(.*?)```", page))
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "visits.csv", blocks["csv"])
    fedepo.run(save(tmp_path / "visits.toml", blocks["toml"]), "runs/visits", overrides=LOCAL)
    exec(blocks["python"], {})
    assert f"# {capsys.readouterr().out}" in blocks["python"]
