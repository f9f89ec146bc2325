import csv
import json
import subprocess
import sys

import pytest
import torch
from pytest import approx
from safetensors.torch import load_file
from sklearn.datasets import load_digits

import fedepo
from fedepo.algorithms.registry import ALGORITHMS


def command(*arguments, cwd=None):
    return subprocess.run(
        [sys.executable, "-m", "fedepo", *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
    )


@pytest.fixture(scope="module")
def digits_run(tmp_path_factory):
    """Three digits, one actor each, on a cluster that the command starts by itself."""
    out = tmp_path_factory.mktemp("cli") / "run"
    settings = ["partition.kind=by-label", "data.classes=[3,5,8]", "data.test_fraction=0"]
    settings += ["rounds=30", "dtype=float64", "algorithm.step_size=0.1"]
    done = command("run", "digits", "--out", out, *(f"--set={each}" for each in settings))
    assert done.returncode == 0, done.stderr
    return out, done


def test_progress_goes_to_standard_error_and_the_clients_to_standard_output(digits_run):
    _, done = digits_run
    assert "30/30" in done.stderr
    assert "worst loss" in done.stderr
    assert done.stdout.split()[:4] == ["client", "size", "loss", "weight"]


def test_the_saved_model_has_the_losses_of_the_summary(digits_run):
    out, _ = digits_run
    summary = json.loads((out / "summary.json").read_text())
    model = torch.nn.Linear(64, 3).double()
    model.load_state_dict(load_file(out / "model.safetensors"))
    x, y = load_digits(return_X_y=True)
    penalty = 0.0005 * sum(parameter.square().sum() for parameter in model.parameters())
    for index, client in enumerate(summary["clients"]):
        rows = torch.tensor(x[y == int(client["name"])] / 16)
        loss = -model(rows).log_softmax(1)[:, index].mean() + penalty
        assert (client["train_size"], client["train_loss"]) == (len(rows), approx(loss.item()))
        assert client["test_accuracy"] is None
    assert (summary["format"], summary["status"], summary["rounds"]) == (2, "round-limit", 30)
    rows = list(csv.DictReader((out / "history.csv").read_text().splitlines()))
    assert [int(row["round"]) for row in rows] == list(range(1, 31))
    assert float(rows[-1]["worst_weighted_loss"]) == approx(summary["worst_weighted_loss"])


def test_the_saved_scenario_repeats_the_run(digits_run):
    out, _ = digits_run
    again = fedepo.run(out / "scenario.toml", overrides={"engine.backend": "local"})
    saved = load_file(out / "model.safetensors")
    assert again.model.weight.detach().numpy() == approx(saved["weight"].numpy(), abs=1e-9)


def test_a_folder_that_holds_a_run_is_left_alone(digits_run):
    out, _ = digits_run
    before = (out / "summary.json").read_bytes()
    done = command("run", "convex-anchors", "--out", out)
    assert (done.returncode, "already holds a run" in done.stderr) == (2, True)
    assert (out / "summary.json").read_bytes() == before


def test_bad_input_exits_with_2_and_no_traceback(tmp_path):
    done = command("run", "digit", cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.strip().endswith('Did you mean "digits"?')
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_diverged_run_exits_with_1_and_is_saved(tmp_path):
    settings = ["--set", "engine.backend=local", "--set", "algorithm.step_size=1e200"]
    done = command("run", "convex-anchors", *settings, cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    summary = json.loads((tmp_path / "runs/convex-anchors/summary.json").read_text())
    assert summary["status"] == "diverged"


def test_list_names_scenarios_and_algorithms():
    assert {"digits", "fashion-3", "fashion-100", *ALGORITHMS} <= set(
        command("list").stdout.split()
    )


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "fedepo", "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "ray", "pandas", "scipy", "matplotlib", "sklearn"}
