"""Runs stored in format 1 open and resume. The stored files must never be regenerated.

`digits` is a whole folder, less its report. Each of the others keeps one algorithm's checkpoint.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from safetensors.numpy import load_file
from sklearn.datasets import load_digits

import fedepo
from fedepo.report.rebuild import rebuild
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load

STORED = Path(__file__).parent / "format-1"


@pytest.mark.parametrize("name", sorted({folder.name for folder in STORED.iterdir()} - {"term"}))
def test_a_stored_run_resumes_to_the_result_of_an_uninterrupted_one(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    resumed = fedepo.run(folder / "scenario.toml", folder, overrides={"rounds": 9}, resume=True)
    whole = fedepo.run(folder / "scenario.toml")
    assert resumed.rounds == 9
    assert resumed.w == approx(whole.w, abs=1e-8)
    assert resumed.dual == approx(whole.dual, abs=1e-8)
    stored = (STORED / name / "history.csv").read_text().splitlines()[1:]
    seconds = list(resumed.history["seconds"][:5])
    assert seconds == [float(line.split(",")[1]) for line in stored]  # not run again


def test_a_stored_run_of_term_goes_on_from_its_model_under_the_corrected_rule(tmp_path):
    folder = shutil.copytree(STORED / "term", tmp_path / "term")
    arrays = load_file(folder / "checkpoint-000000005.safetensors")
    stored, resumed = (
        fedepo.run(folder / "scenario.toml", folder, overrides={"rounds": n}, resume=True)
        for n in (5, 6)
    )
    assert any(np.array_equal(stored.w, each) for each in arrays.values())
    objectives = build_problem(load(folder / "scenario.toml")).clients.objectives
    losses, gradients = zip(
        *(objectives[k](stored.w) for k in resumed.dual.nonzero()[0]), strict=True
    )
    terms = np.exp(np.array(losses) - max(losses))
    # The stored normaliser is of unshifted terms, and counts as 1.
    assert resumed.w == approx(stored.w - 0.1 * terms @ gradients / (1 + terms.mean()))


def test_a_stored_run_opens(tmp_path):
    folder = shutil.copytree(STORED / "digits", tmp_path / "digits")
    summary = json.loads((folder / "summary.json").read_text())
    x, y = load_digits(return_X_y=True)
    for client in summary["clients"]:
        predicted = fedepo.load(folder).predict(x[y == int(client["name"])])
        assert (predicted == client["name"]).mean() == approx(client["train_accuracy"])
    rebuild(folder)
    assert "epo-al-plus" in (folder / "report.html").read_text()
