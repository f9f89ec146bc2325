"""What release 0.1.0 left on disk opens, reports, predicts and resumes.

Commit cfe625b wrote all of `format-1-more`, which must never be regenerated. The JSON file beside
a folder holds what that commit computed without interruption. Reports and exports are left out.

    interrupted/  Runs of 10 rounds that were stopped after 5.
    tables/       Finished runs on `visits.csv`, which has moved since.
    comparisons/  Of `study.toml`. `half-finished` has its grids and the first seed's runs.
"""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx
from safetensors.numpy import load_file
from typer.testing import CliRunner

import fedepo
from fedepo.cli.main import app

STORED = Path(__file__).parent / "format-1-more"
VISITS = STORED / "tables" / "visits.csv"
STUDY = STORED / "comparisons" / "study.toml"
INTERRUPTED = sorted(file.stem for file in (STORED / "interrupted").glob("*.json"))
INSTANCE = {
    "FedAvg, momentum": fedepo.FedAvg(0.3, optimizer="momentum", local_steps=2),
    "plus": "epo-al-plus",
}


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / name)


@pytest.fixture
def blank_figures(monkeypatch):
    """Drawing takes far longer than these runs, so only some tests of reports do it."""
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *args, **kw: save(Figure(), *args, **kw))


def released(name):
    return json.loads((STORED / f"{name}.json").read_text())


def close_to(values):
    return [approx(each, rel=1e-8, abs=1e-8) if type(each) is float else each for each in values]


def report(folder):
    outcome = CliRunner().invoke(app, ["report", str(folder)], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return (folder / "report.html").read_text("utf-8")


def assert_same_run(result, expected):
    assert (result.status, result.rounds) == (expected["status"], expected["rounds"])
    for field in ("w", "dual", "losses"):
        assert list(getattr(result, field)) == close_to(expected[field]), field
    for column, values in expected["history"].items():
        assert list(result.history[column]) == close_to(values), column


def assert_rounds_were_kept(result, name):
    """A round that is run again takes another time."""
    newest = max((STORED / name).glob("checkpoint-*"))
    seconds = list(load_file(newest)["history"][:, 1])
    assert list(result.history["seconds"][: len(seconds)]) == seconds


def assert_same_tables(tables, expected):
    for key, values in expected.items():
        table, column = key.split(".", 1)
        found = [None if pd.isna(cell) or cell == "" else cell for cell in tables[table][column]]
        wanted = [None if cell == "" else cell for cell in values]
        if column == "settings":  # in any order, and less the defaults of later fields
            later = {"step_decay = 1.0", "weighting = size"}
            found, wanted = (
                [x and set(x.split(", ")) - later for x in each] for each in (found, wanted)
            )
        if column == "message":  # a loss that rose has since become a diagnosis
            rose = re.compile(".*(above|worse than) the initial.*")
            found, wanted = ([x and rose.sub("rose", x) for x in each] for each in (found, wanted))
        assert found == close_to(wanted), key


def trial_files(folder):
    files = (folder / "trials").iterdir()
    return {file.name: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("name", INTERRUPTED)
def test_an_interrupted_run_resumes_to_the_released_result(name, copy):
    folder = copy(f"interrupted/{name}")
    result = fedepo.run(folder / "scenario.toml", folder, resume=True)
    assert_same_run(result, released(f"interrupted/{name}"))
    assert_rounds_were_kept(result, f"interrupted/{name}")
    assert json.loads((folder / "summary.json").read_text())["rounds"] == 10


def test_the_report_of_an_interrupted_run_says_to_resume(copy):
    with pytest.raises(fedepo.InputError, match="--resume"):
        report(copy("interrupted/afl"))


@pytest.mark.parametrize("task", ["regression", "classification"])
def test_a_table_run_reports(task, copy, request):
    if task == "classification":
        request.getfixturevalue("blank_figures")
    page = report(copy(f"tables/{task}"))
    assert [name for name in ("epo-al-plus", "North", "South", "West") if name not in page] == []


@pytest.mark.filterwarnings("ignore:.*missing")
@pytest.mark.parametrize("read", [Path, pd.read_csv], ids=["file", "frame"])
@pytest.mark.parametrize("task", ["regression", "classification"])
def test_a_table_run_predicts_as_released(task, read, copy):
    trained, expected = fedepo.load(copy(f"tables/{task}")), released(f"tables/{task}")
    assert list(trained.predict(read(VISITS))) == close_to(expected["predictions"])
    if task == "regression":
        assert trained.classes is None
    else:
        assert list(trained.classes) == expected["classes"]
        rows = trained.probabilities(read(VISITS)).tolist()
        assert rows == [close_to(row) for row in expected["probabilities"]]


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(("stage", "rounds"), [("finished", 6), ("continued", 10)])
@pytest.mark.parametrize("task", ["regression", "classification"])
def test_a_table_run_resumes_after_its_data_moved(task, stage, rounds, copy):
    folder = copy(f"tables/{task}")
    overrides = {"data.path": str(VISITS), "rounds": rounds}
    result = fedepo.run(folder / "scenario.toml", folder, overrides=overrides, resume=True)
    assert_same_run(result, released(f"tables/{task}")[stage])
    assert_rounds_were_kept(result, f"tables/{task}")


@pytest.mark.parametrize(
    ("name", "labels"), [("finished", ["afl", "epo-al-plus"]), ("instance", list(INSTANCE))]
)
def test_a_finished_comparison_reports_the_released_figures(name, labels, copy, request):
    if name == "instance":
        request.getfixturevalue("blank_figures")
    folder = copy(f"comparisons/{name}")
    page = report(folder)
    assert [label for label in labels if label not in page] == []
    names = ("results", "runs", "clients", "tuning")
    expected = released(f"comparisons/{name}")
    filled = [table for table in names if f"{table}.algorithm" in expected]
    assert_same_tables({table: pd.read_csv(folder / f"{table}.csv") for table in filled}, expected)


@pytest.mark.usefixtures("blank_figures")
def test_a_half_finished_comparison_is_reported_as_unfinished(copy):
    folder = copy("comparisons/half-finished")
    report(folder)
    results = pd.read_csv(folder / "results.csv", index_col="algorithm")
    status = "unfinished on 1 of 2 seeds"
    assert dict(results["status"]) == dict.fromkeys(["epo-al-plus", "afl"], status)


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(
    ("name", "whole", "arguments"),
    [
        ("finished", "finished", {}),
        ("half-finished", "finished", {}),
        ("instance", "instance", {"algorithms": INSTANCE, "seeds": 1}),
    ],
    ids=["finished", "half-finished", "instance"],
)
def test_a_comparison_resumes_without_repeating_a_trial(name, whole, arguments, copy):
    folder = copy(f"comparisons/{name}")
    before = trial_files(folder)
    found = fedepo.compare(STUDY, folder, resume=True, **arguments)
    tables = {table: getattr(found, table) for table in ("runs", "clients", "tuning")}
    tables["results"] = found.results.reset_index()
    assert_same_tables(tables, released(f"comparisons/{whole}"))
    after = trial_files(folder)
    assert {file: after[file] for file in before} == before
    assert after.keys() == trial_files(STORED / "comparisons" / whole).keys()


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(
    ("key", "former", "noise"),
    [
        ("first_format", {"optimizer": "prodigy"}, {"batch_size": 8}),
        ("precondition", {"precondition": False}, {}),
    ],
)
def test_a_comparison_goes_on_under_the_defaults_that_it_began_with(key, former, noise, tmp_path):
    overrides = {"engine.backend": "local", "rounds": 30} | noise

    def losses(folder, algorithm, **more):
        fedepo.compare(
            "digits", algorithms=[algorithm], seeds=1, overrides=overrides, out=folder, **more
        )
        (record,) = (folder / "trials").glob("*.json")
        loss = json.loads(record.read_text())["outcome"]["worst_weighted_loss"]
        record.unlink()
        return loss

    plain = losses(tmp_path / "plain", fedepo.EPOALPlus(**former))
    assert losses(tmp_path / "old", "epo-al-plus") != plain
    file = tmp_path / "old" / "study.json"
    study = json.loads(file.read_text())
    del study[key]
    file.write_text(json.dumps(study))
    for _ in range(2):  # the first of these rewrites the description
        assert losses(tmp_path / "old", "epo-al-plus", resume=True) == plain
