import csv
import io
import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import fedepo
from fedepo.cli import predict

STORED = Path(__file__).parents[1] / "runs/format-1-more"
VISITS, CLASSES, NUMBERS = (
    STORED / "tables" / name for name in ("visits.csv", "classification", "regression")
)

pytestmark = pytest.mark.filterwarnings("ignore:.*(missing|left out)")


def rows(text):
    return list(csv.reader(io.StringIO(text)))


def released(run):
    return json.loads(run.with_suffix(".json").read_text())


def test_a_released_classifier_adds_its_classes_and_probabilities(cli):
    header, *found = rows(cli("predict", CLASSES, VISITS).stdout)
    assert header[6:] == ["prediction", "probability_readmitted", "probability_recovered"]
    assert [row[:6] for row in [header, *found]] == rows(VISITS.read_text())
    assert [row[6] for row in found] == released(CLASSES)["predictions"]
    chances = [list(map(float, row[7:])) for row in found]
    assert chances == [approx(row) for row in released(CLASSES)["probabilities"]]


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_excel"])
def test_every_format_is_read_without_the_label_and_the_client(cli, writer):
    table = pd.read_csv(VISITS)[["smoker", "dose", "age"]]
    file = {"to_csv": "t.csv.gz", "to_parquet": "t.parquet", "to_excel": "t.xlsx"}[writer]
    getattr(table, writer)(file, index=False)
    assert cli("predict", NUMBERS, file, "--out", "new/out.csv").stdout == ""
    found = pd.read_csv("new/out.csv")
    assert list(found.pop("prediction")) == approx(released(NUMBERS)["predictions"])
    pd.testing.assert_frame_equal(found, table)


def test_cells_and_rows_stay_as_they_were(cli):
    lines = [
        "Visits",
        ";Age;dose;smoker;note",
        '007;81;8,20; no ;"a;\nb"',
        ";;;;",
        "",
        "008;NA;;;é",
    ]
    Path("t.csv").write_text("\n".join(lines), "utf-16")
    found = rows(cli("predict", NUMBERS, "t.csv").stdout)
    assert [row[:-1] for row in found] == [
        ["", "Age", "dose", "smoker", "note"],
        ["007", "81", "8,20", " no ", "a;\nb"],
        [""] * 5,
        ["008", "NA", "", "", "é"],
    ]
    assert float(found[1][-1]) == approx(released(NUMBERS)["predictions"][0])
    assert [bool(row[-1]) for row in found[1:]] == [True, False, True]


def test_an_earlier_prediction_is_kept(cli):
    Path("t.csv").write_text("age,dose,smoker,prediction\n81,8.2,no,mine")
    with pytest.warns(UserWarning, match='already has "prediction"'):
        header, row = rows(cli("predict", NUMBERS, "t.csv").stdout)
    assert (header[3:], row[3]) == (["prediction", "prediction_2"], "mine")


def test_the_saved_reading_settings_apply_and_can_be_overridden(cli):
    Path("t.csv").write_text("".join(f"{2 * x},{x}\n" for x in [*range(30)]) + "29,-9\n")
    settings = ['data.header=["y", "x"]', "data.missing=-9", "data.test_fraction=0", "model.l2=0"]
    cli("fit", "t.csv", "--label=y", *(f"--set={each}" for each in settings))

    def predicted(text, *more):
        Path("new.csv").write_text(text)
        return [
            float(row[-1]) for row in rows(cli("predict", "runs/t", "new.csv", *more).stdout)[1:]
        ]

    for text in ("0,4\n0,-9", "4\n-9", "x\n4\n-9"):
        assert predicted(text) == approx([8, 29], abs=1e-3)
    assert predicted("4\n-9", "--set=data.missing=") == approx([8, -18], abs=1e-3)


def test_the_input_is_never_overwritten(cli):
    shutil.copy(VISITS, "t.csv")
    os.link("t.csv", "same.csv")
    with pytest.raises(fedepo.InputError, match=r"would overwrite t\.csv"):
        cli("predict", NUMBERS, "t.csv", "--out=same.csv")
    assert Path("t.csv").read_bytes() == VISITS.read_bytes()


def test_a_run_that_cannot_predict_says_why(cli):
    cli("run", "convex-anchors", "--out=functions", "--set=engine.backend=local", "--set=rounds=1")
    shutil.copytree(NUMBERS, "stopped")
    Path("stopped/summary.json").write_text('{"status": "interrupted"}')
    for run, message in {
        "functions": "not of a table",
        "stopped": "was interrupted.*--resume",
        STORED / "interrupted/afl": "has not finished",
        STORED / "comparisons/finished": "holds a comparison",
        VISITS: "not the folder of a run",
    }.items():
        with pytest.raises(fedepo.InputError, match=message):
            cli("predict", run, VISITS)


def test_a_closed_pipe_ends_quietly(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:  # closing flushes, as Python does at exit
        monkeypatch.setattr("sys.stdout", pipe)
        predict.command(NUMBERS, VISITS)
