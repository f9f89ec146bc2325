"""Labels far from zero and unknown categories, in new runs and in those that began before."""

import json
import re
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from typer.testing import CliRunner

import fedepo
from fedepo.cli.main import app
from tests.data.samples import read_table, save

SCENARIO = """
rounds = 40
engine = {backend = "local", threads = 1}
[data]
source = "table"
path = "t.csv"
label = "outcome"
client = "hospital"
test_path = "test.csv"
"""
#: A stay costs 50,000, or 40 more in a suite, which a quarter of the rows have.
STAYS = "hospital,room,outcome\n" + "A,plain,50000\n" * 3 + "A,suite,50040\n"
UNKNOWN = "hospital,room,outcome\nA,,50010\nA,attic,50010\n"
OLD = {f"data.{key}": False for key in ("center_label", "merge_labels", "impute_categories")}


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", Mock())
    monkeypatch.setattr("fedepo.report.study_report.write_study_report", Mock())


@pytest.fixture
def scenario(tmp_path):
    save(tmp_path / "t.csv", STAYS)
    save(tmp_path / "test.csv", UNKNOWN)
    return save(tmp_path / "s.toml", SCENARIO + 'task = "regression"')


def test_an_unknown_category_costs_the_mean_of_the_known(scenario, tmp_path):
    result = fedepo.run(scenario, tmp_path / "run")
    with pytest.warns(UserWarning, match="training rows: 2"):
        costs = fedepo.load(tmp_path / "run").predict(
            pd.DataFrame({"room": ["plain", "suite", None, "attic"]})
        )
    assert costs == approx([50000, 50040, 50010, 50010], abs=0.1)
    assert result.clients[0].test_loss < 0.01


def test_a_network_takes_an_unknown_category_for_the_commonest(scenario):
    result = fedepo.run(scenario, overrides={"model.kind": "mlp", "rounds": 3})
    plain = result.model(torch.tensor([1.0, 0.0])).item()
    assert result.clients[0].test_loss == approx((plain - 50010) ** 2, rel=0.01)


def test_blanks_that_training_has_seen_keep_their_own_code(tmp_path):
    train, test = save(tmp_path / "t.csv", STAYS + "A,,7\n"), save(tmp_path / "u.csv", UNKNOWN)
    data = read_table(train, test_path=test, task="regression")
    assert data.train.x[-1].tolist() == [0, 0]
    assert data.test.x.tolist() == [[0, 0], [0.75, 0.25]]


def test_the_estimator_treats_an_unknown_category_alike():
    rooms = pd.DataFrame({"room": ["plain"] * 3 + ["suite"]})
    model = fedepo.FairRegressor(generalize=False).fit(rooms, [100, 100, 100, 140])
    assert model.predict(pd.DataFrame({"room": [None, "attic"]})) == approx(110, abs=0.1)


def as_released(folder):
    """Take the later keys out of what is stored. A checkpoint's table is covered in tests/runs."""
    for file in folder.glob("checkpoint-*"):
        file.unlink()
    later = "|".join(key.removeprefix("data.") for key in OLD)
    if (file := folder / "scenario.toml").exists():
        file.write_text(re.sub(f"({later}) = .*\n", "", file.read_text()))
    else:
        study = json.loads((folder / "study.json").read_text())
        for key in later.split("|"):
            del study["scenario"]["data"][key]
        (folder / "study.json").write_text(json.dumps(study))


def test_a_run_without_the_later_keys_repeats_and_resumes_as_it_began(scenario, tmp_path):
    out = tmp_path / "run"
    first = fedepo.run(scenario, out, overrides=OLD)
    assert first.clients[0].test_loss > 1e6
    as_released(out)
    with pytest.raises(fedepo.InputError, match="center_label was false and is now true"):
        fedepo.run(scenario, out, overrides={"data.center_label": True}, resume=True)
    for again in (fedepo.run(out / "scenario.toml"), fedepo.run(scenario, out, resume=True)):
        assert np.array_equal(again.w, first.w)
        assert again.clients[0].test_loss == first.clients[0].test_loss
    as_released(out)
    ending = CliRunner().invoke(app, ["run", str(scenario), "--out", str(out), "--resume"])
    assert ending.exit_code == 0, ending.output


def test_a_comparison_without_the_later_keys_resumes(scenario, tmp_path):
    out, given = tmp_path / "study", {"algorithms": [fedepo.EPOALPlus()], "seeds": 1}
    first = fedepo.compare(scenario, out, overrides=OLD, **given)
    as_released(out)
    assert fedepo.compare(scenario, out, resume=True, **given).clients.equals(first.clients)
