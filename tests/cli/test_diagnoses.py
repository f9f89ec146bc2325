"""A diagnosis reaches the terminal and the report, once each."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from fedepo.report.run_report import write_run_report
from tests.report.browser import Document

CREDIT = Path(__file__).parents[2] / "examples/credit.csv"


def shown(folder):
    summary = json.loads((folder / "summary.json").read_text())
    page = Document(write_run_report(folder, figures=False).read_text())
    return summary["diagnoses"], page


def test_a_leak_is_told_under_the_verdict_of_fit(cli, tmp_path):
    table = pd.read_csv(CREDIT).head(300)
    table.assign(**{"<repaid>": table["Status"] == "good"}).to_csv("loans.csv", index=False)
    done = cli("fit", "loans.csv", "--label", "Status", "--out", "run")
    (diagnosis,), page = shown(tmp_path / "run")
    assert diagnosis["kind"] == "feature-repeats-label" and '"<repaid>"' in diagnosis["message"]
    assert done.exit_code == 0 and done.stdout.count(diagnosis["message"]) == 1
    for part in ("header", "body"):
        assert page.texts(part)[0].count(diagnosis["message"]) == 1


def test_a_useless_model_is_the_headline(cli, tmp_path):
    x = np.arange(40) % 7
    sites = [pd.DataFrame({"site": name, "x": x, "y": (x > 2) ^ (name == "b")}) for name in "ab"]
    pd.concat(sites).to_csv("rows.csv", index=False)
    settings = "--set", "generalize=false", "--set", "data.test_fraction=0"
    cli("fit", "rows.csv", "--label", "y", "--client", "site", "--out", "run", *settings)
    assert shown(tmp_path / "run")[1].texts("h1")[0].endswith("is no better than a constant.")


def test_the_shipped_table_is_sound(cli, tmp_path):
    done = cli("fit", CREDIT, "--label", "Status", "--client", "Job", "--out", "run")
    assert not shown(tmp_path / "run")[0] and "Warning" not in done.stdout
