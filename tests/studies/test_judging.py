"""Tuning and ranking by `compare.metric`, and what the reports then say."""

import csv
import re
from dataclasses import dataclass

import pytest
import torch
from pytest import approx
from torch import nn

import fedepo
from fedepo.report.rebuild import rebuild
from tests.report.browser import Document
from tests.studies import rules

LOCAL = {"engine.backend": "local", "rounds": 1}
NAME = "=<b>&_accuracy"
#: Its name suggests the wrong direction.
LEVEL = fedepo.Metric(NAME, lambda y, guess: guess.mean(), higher_is_better=False)


@dataclass(frozen=True)
class Shrink(rules.Shrink):
    def step(self, state, clients):
        clients.losses(state.w)
        return state._replace(w=(1 - self.share) * state.w)


def problem(**options):
    """The model predicts x; after `Shrink(s)`, (1 − s) x. In training, 0 is best."""
    model = nn.Linear(1, 1, bias=False).double()
    nn.init.ones_(model.weight)

    def rows(slope):
        x = torch.tensor([[1.0], [3.0]]).double()
        return {"a": (x, slope * x), "b": (2 * x, 2 * slope * x)}

    held = {split: rows(options.pop(split)) for split in ("validation", "test") if split in options}
    return fedepo.Problem.from_torch(model, rows(0), "mse", **held, **options)


def compare(source, metric, out=None, algorithms=None, **options):
    algorithms = algorithms or {"half": Shrink(0.5), "none": Shrink(1.0), "most": Shrink(0.25)}
    overrides = LOCAL | {"compare.metric": metric, "compare.grid_size": 5}
    return fedepo.compare(
        source, out, algorithms=algorithms, seeds=1, overrides=overrides, **options
    )


def read(folder):
    return Document((folder / "report.html").read_text("utf-8"))


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr("fedepo.report.page._save", lambda *_: "")


@pytest.mark.parametrize(
    ("metric", "score"),
    [("MAE", lambda miss: 4 * abs(miss)), ("r2", lambda miss: 1 - 20 * miss**2)],
)
def test_a_grid_is_judged_by_the_metrics_own_value_in_its_direction(metric, score):
    tuning = compare(problem(validation=0.5, test=0), metric, algorithms=[Shrink]).tuning
    assert list(tuning.score) == approx([score(0.5 - s) for s in (0.125, 0.25, 0.5, 1, 2)])
    assert list(tuning.chosen) == [False, False, True, False, False]


@pytest.mark.parametrize(
    ("splits", "best", "rows"),
    [
        ({"validation": 0.5, "test": 0.75}, "most", "test"),
        ({"validation": 0.5}, "half", "validation"),
        ({}, "none", "training"),
    ],
)
def test_rows_rank_on_the_best_split_there_is(splits, best, rows):
    found = compare(problem(**splits), "mae")
    assert found.results.index[0] == best
    assert found.finding.startswith(f"{best} has the lowest worst-client mae on the {rows} rows: 0")
    assert ("There are no test rows" in found.finding) == (rows != "test")


def test_a_users_metric_keeps_its_direction_and_stays_text(tmp_path):
    algorithms = {"half": Shrink(0.5), "tuned": Shrink}
    found = compare(problem(validation=0, test=0, metrics=[LEVEL]), NAME, tmp_path, algorithms)
    assert f"tuned has the lowest worst-client {NAME} on the test rows: -2.000" in found.finding
    page = read(tmp_path)
    assert f"Worst test {NAME}" in page.texts("th") and not page.texts("b")
    assert f"Clients' validation {NAME}" in page.texts("summary")
    assert "on the data's own validation rows" in " ".join(page.texts("p"))
    assert "given in Python" in " ".join(page.texts("li"))
    assert r"=\textless{}b\textgreater{}\&\_accuracy" in (tmp_path / "results.tex").read_text()
    assert r"=\<b\>\&\_accuracy" in (tmp_path / "results.md").read_text()
    with (tmp_path / "clients.csv").open() as file:
        assert float(next(csv.DictReader(file))[f"test_{NAME}"]) == approx(-2)


@pytest.mark.usefixtures("no_drawing")
def test_a_metric_that_some_clients_lack_leaves_them_out_in_words(tmp_path):
    some = fedepo.Metric("some", lambda y, guess: guess.mean() if y.max() < 4 else float("nan"))
    source = problem(test=1, metrics=[some])
    assert "on the test rows: 1.500" in compare(source, "some", tmp_path / "study").finding
    fedepo.run(source, tmp_path / "run", overrides=LOCAL)
    for folder in ("study", "run"):
        words = " ".join(read(tmp_path / folder).texts("li"))
        assert "some is not defined on the test rows of “b”." in words


@pytest.mark.usefixtures("no_drawing")
def test_a_metric_that_no_client_has(tmp_path):
    source = problem(validation=1, metrics=[fedepo.Metric("never", lambda *_: float("nan"))])
    found = compare(source, "never", tmp_path, {"tuned": Shrink, "given": Shrink()})
    assert dict(found.results.status) == {"given": "finished", "tuned": "unscored"}
    assert "never is not defined on any client's validation rows" in found.runs.message[1]
    assert found.finding.endswith("so the worst training loss ranks them.")


@pytest.mark.usefixtures("no_drawing")
def test_under_generalize_the_held_out_loss_ranks_and_there_is_no_target(tmp_path):
    found = compare(problem(validation=0.5, test=0.75, generalize=True), None, tmp_path)
    assert found.finding.startswith("most has the lowest worst-client loss on the test rows")
    assert found.runs[["gap", "target", "rounds_to_target"]].isna().all(axis=None)
    page = read(rebuild(tmp_path).parent)
    assert "not reached" not in page.texts("td") and "Progress" not in page.texts("h2")


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize(
    ("metrics", "metric", "words"),
    [
        ([LEVEL, "mae"], "loss", 'compare.metric was "mae" and is now "loss"'),
        (["mae"], "mae", "metrics was"),
        ([fedepo.Metric(NAME, LEVEL.function)], "mae", "higher is better"),
    ],
)
def test_resuming_refuses_other_metrics(tmp_path, metrics, metric, words):
    first = compare(problem(metrics=[LEVEL]), "mae", tmp_path)
    with pytest.raises(fedepo.InputError, match=re.escape(words)):
        compare(problem(metrics=metrics), metric, tmp_path, resume=True)
    assert compare(problem(metrics=[LEVEL]), "mae", tmp_path, resume=True).runs.equals(first.runs)


@pytest.mark.parametrize(
    ("metric", "words"), [("rsme", 'Did you mean "rmse"'), ("auc", '"auc" is for classification')]
)
def test_a_bad_metric_is_refused(metric, words):
    with pytest.raises(fedepo.InputError, match=f"^compare.metric: .*{words}"):
        compare(problem(), metric)
