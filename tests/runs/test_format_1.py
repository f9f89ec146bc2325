"""Runs stored in format 1 open and resume. The stored files must never be regenerated.

`digits` is a whole folder, less its report. Each of the others keeps one algorithm's checkpoint.
"""

import json
import shutil
from pathlib import Path

import pytest
from pytest import approx
from sklearn.datasets import load_digits

import fedepo
from fedepo.report.rebuild import rebuild

STORED = Path(__file__).parent / "format-1"


@pytest.mark.parametrize("name", sorted(folder.name for folder in STORED.iterdir()))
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


def test_a_stored_run_opens(tmp_path):
    folder = shutil.copytree(STORED / "digits", tmp_path / "digits")
    summary = json.loads((folder / "summary.json").read_text())
    x, y = load_digits(return_X_y=True)
    for client in summary["clients"]:
        predicted = fedepo.load(folder).predict(x[y == int(client["name"])])
        assert (predicted == client["name"]).mean() == approx(client["train_accuracy"])
    rebuild(folder)
    assert "epo-al-plus" in (folder / "report.html").read_text()
