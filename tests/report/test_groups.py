"""Figures by group, in a run's and a comparison's files and in the terminal."""

import csv
import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn import metrics as fairlearn
from pytest import approx
from torch import nn

import fedepo
from fedepo.cli import run as cli
from fedepo.report.group_tables import counts_table
from fedepo.report.run_report import write_run_report
from fedepo.runs.loading import load_without_problem
from fedepo.studies.leaderboard import read_leaderboard
from tests.engine.test_grouped import DEALS, GROUP, X, Y, dealt, table, train
from tests.objectives.neural.oracle import seeded
from tests.report.test_pages import read

NAMES = {"a": "<script>", "b": "=1+1", "c": r"$\bad{ & _"}
OWNERS = DEALS["at random"]
TEST_X, TEST_Y, TEST_GROUP = table(200, seed=2)
LOCAL = {"rounds": 15, "engine.backend": "local"}


def named(groups):
    return np.array([NAMES[each] for each in groups])


def problem(**options):
    clients, groups = dealt(OWNERS, group=named(GROUP))
    test, test_groups = dealt(np.arange(200) % 5, TEST_X, TEST_Y, named(TEST_GROUP))
    options = {"groups": groups, "test": test, "test_groups": test_groups, "l2": 0.05} | options
    return fedepo.Problem.from_torch(seeded(nn.Linear(3, 1)), clients, "bce-with-logits", **options)


def on_test(result, function):
    predicted = (result.model(torch.tensor(TEST_X))[:, 0] > 0).numpy().astype(int)
    return fairlearn.MetricFrame(
        metrics=function, y_true=TEST_Y, y_pred=predicted, sensitive_features=named(TEST_GROUP)
    ).by_group


def accuracy(y, predicted):
    return np.mean(y == predicted)


def tables(page):
    """Each table's cells, by the heading before it, the row's name and the column's heading."""
    rows, headings = {}, []
    found = {"": rows}
    for tag, attributes, pieces in page.elements:
        text = "".join(pieces).strip()
        if tag in ("h2", "summary"):
            rows, headings = found.setdefault(text, {}), []
        elif attributes.get("scope") == "col":
            headings.append(text)
        elif attributes.get("scope") == "row":
            row = rows.setdefault(text, {})
        elif tag == "td":
            row[headings[1 + len(row)]] = text
    return found


def test_a_runs_report_and_summary_go_by_group(tmp_path):
    result = fedepo.run(problem(preference={"=1+1": 3}), tmp_path, overrides=LOCAL)
    page, summary = read(tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert "worst-group weighted training loss" in page.texts("h1")[0] and not page.texts("script")
    assert "(“=1+1”)" in page.texts("h1")[0]
    found = tables(page)
    for name, rate in on_test(result, fairlearn.false_positive_rate).items():
        assert found["Rates by group"][name]["Test false positive rate, %"] == f"{100 * rate:.1f}"
    for (site, name), rows in pd.crosstab(OWNERS, named(GROUP)).stack().items():
        assert found["Training rows by client and group"][f"site {site}"][name] == str(rows)
    worst = on_test(result, accuracy).min()
    assert summary["group_fairness"]["test"]["worst_accuracy"] == approx(worst)
    assert found["Fairness to groups"]["Test"]["Worst accuracy, %"] == f"{100 * worst:.1f}"
    duals = (tmp_path / "figures" / "duals.svg").read_text()
    assert "Weight of each group" in duals and "&lt;script&gt;" in duals and "site" not in duals


def test_the_terminal_and_the_verdict_name_groups(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fedepo.report.page._save", lambda *_: "")
    cli.train(problem(generalize=True), load_without_problem(LOCAL)[0], tmp_path, resume=False)
    shown = capsys.readouterr().out
    assert all(word in shown for word in (*NAMES.values(), "site 4", "selection"))
    (losses,) = (x for title, x in tables(read(tmp_path)).items() if "Each group's loss" in title)
    assert set(losses) == {*NAMES.values()}


def test_the_counts_of_many_clients_and_groups_are_summed_into_a_small_table():
    cells = [(f"c{k}", f"g{a}", 1 + (a == 7)) for k in range(100) for a in range(50)]
    counts = counts_table(cells)
    assert counts.headings[:2] + counts.headings[-2:] == [
        "Client",
        "g7",
        "41 other groups",
        "All groups",
    ]
    rest, total = counts.texts(str)[-2:]
    assert (len(counts.lines), rest[0], rest[1], rest[-2]) == (
        17,
        "85 other clients",
        "170",
        "3,485",
    )
    assert total[-1] == "5,100"


def test_blank_and_unseen_groups_are_told_once_and_kept_in_the_report(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.page._save", lambda *_: "")
    test, unseen = dealt(np.zeros(120, int), X, Y, np.where(GROUP == "c", "new", GROUP))
    groups = dealt(OWNERS, group=np.where(GROUP == "c", "", GROUP))[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(groups=groups, test=test, test_groups=unseen, rounds=2, out=tmp_path)
    write_run_report(tmp_path, figures=False)
    for words in (f"{sum(GROUP == 'c')} training rows name no group", 'belongs to "new"'):
        assert sum(words in str(each.message) for each in caught) == 1
        assert sum(words in point for point in read(tmp_path).texts("li")) == 1


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    algorithms = {"fair": fedepo.EPOALPlus(), "pooled": fedepo.FedAvg(1.0)}
    overrides, out = LOCAL | {"compare.metric": "accuracy"}, tmp_path_factory.mktemp("study")
    return fedepo.compare(problem(), out, algorithms=algorithms, seeds=1, overrides=overrides)


def test_a_comparison_ranks_by_the_worst_group(study):
    worst = {
        label: on_test(fedepo.run(problem(), overrides=LOCAL, algorithm=rule), accuracy).min()
        for label, rule in (("fair", fedepo.EPOALPlus()), ("pooled", fedepo.FedAvg(1.0)))
    }
    assert dict(study.results["group_test_worst_accuracy"]) == approx(worst)
    assert list(study.results.index) == sorted(worst, key=worst.get, reverse=True)
    assert (
        f"worst-group accuracy on the test rows: {100 * max(worst.values()):.1f} %" in study.finding
    )
    assert set(study.groups["name"]) == {*NAMES.values()} and "test_selection_rate" in study.groups


def test_a_comparisons_files_keep_the_names_as_text(study):
    page = read(study.out)
    assert not page.texts("script")
    assert set(tables(page)["Group by group"]["fair"]) == {*NAMES.values()}
    with (study.out / "groups.csv").open(encoding="utf-8") as file:
        assert "'=1+1" in {row["name"] for row in csv.DictReader(file)}
    assert "site" not in (study.out / "figures" / "duals.svg").read_text()


def test_a_record_without_groups_loads(study, tmp_path):
    shutil.copytree(study.out, tmp_path / "study")
    file = tmp_path / "study" / "trials" / "fair_seed-0.json"
    record = json.loads(file.read_text())
    del record["outcome"]["groups"]
    file.write_text(json.dumps(record))
    assert {row.status for row in read_leaderboard(tmp_path / "study").rows} == {"finished"}


@pytest.mark.parametrize("fair_to", ["groups", "clients"])
def test_the_grid_is_judged_by_those_who_are_optimised(fair_to):
    validation, groups = dealt(np.arange(200) % 5, TEST_X, TEST_Y, named(TEST_GROUP))
    own = problem(validation=validation, validation_groups=groups, fair_to=fair_to)
    overrides = LOCAL | {"compare.grid_size": 2}
    found = fedepo.compare(own, algorithms=["fedavg"], seeds=1, overrides=overrides)
    model = fedepo.run(own, overrides=LOCAL, algorithm=fedepo.FedAvg(3.0)).model
    logits = model(torch.tensor(TEST_X))[:, 0].detach().numpy()
    losses = pd.Series(np.logaddexp(0, (1 - 2 * TEST_Y) * logits))
    by = {"groups": TEST_GROUP, "clients": np.arange(200) % 5}
    worst = {kind: losses.groupby(own).mean().max() for kind, own in by.items()}
    assert found.tuning.set_index("settings")["score"]["step_size = 3.0"] == approx(worst[fair_to])


def test_groups_that_are_only_reported_stand_beside_the_clients(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.page._save", lambda *_: "")
    own, rule = problem(fair_to="clients"), fedepo.FedAvg(1.0)
    found = fedepo.compare(own, tmp_path, algorithms=[rule], seeds=1, overrides=LOCAL)
    worst = on_test(fedepo.run(own, overrides=LOCAL, algorithm=rule), accuracy).min()
    league = tables(read(tmp_path))[""]["fedavg (untuned)"]
    assert "worst-client training loss" in found.finding
    assert league["Worst-group test accuracy, %"] == f"{100 * worst:.1f}"
    assert "Worst-client test accuracy, %" in league


def test_test_rows_without_groups_are_not_called_absent():
    overrides = LOCAL | {"compare.metric": "loss"}
    found = fedepo.compare(
        problem(test_groups=None), algorithms=[fedepo.AFL()], seeds=1, overrides=overrides
    )
    assert "The test rows have no groups, so the training rows rank" in found.finding
