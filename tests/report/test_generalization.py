"""The report of a run whose objective is not the plain maximum."""

import json
import shutil
import signal

import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn

import fedepo
from fedepo.engine import driver
from fedepo.report import contrasts
from fedepo.report.run_report import write_run_report
from tests.report.browser import Document

FIGURES = {"Was it worth it?", "From pooled to min-max"}


def clients(sizes, seed):
    """The last client's slope is a third of the others'."""
    generator, rows = torch.Generator().manual_seed(seed), {}
    for k, size in enumerate(sizes):
        x, noise = torch.randn(2, size, 1, generator=generator, dtype=torch.float64)
        rows[f"<{k}>"] = x, (1 if 0 < k == len(sizes) - 1 else 3) * x + 0.3 * noise
    return rows


def train(out, sizes=(300, 200, 60), **options):
    options = {"rounds": 30, "backend": "local", "generalize": True} | options
    return fedepo.train(nn.Linear(1, 1).double(), clients(sizes, 0), "mse", out=out, **options)


def read(folder):
    return Document((folder / "report.html").read_text("utf-8"))


@pytest.fixture
def no_drawing(monkeypatch):
    monkeypatch.setattr("fedepo.report.page._save", lambda *_: "")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train(tmp_path_factory.mktemp("run"), test=clients((50, 50, 50), 1))


def test_the_page_opens_with_the_verdict_and_each_clients_test_loss(run):
    page = read(run.out)
    assert page.texts("h1") == [run.generalization["verdict"]]
    assert page.texts("h2")[:4] == [
        "Was it worth it?",
        "Each client's loss on the test rows",
        "From pooled to min-max",
        "What was chosen",
    ]
    tested = {k: (run.model(x).detach() - y) ** 2 for k, (x, y) in clients((50,) * 3, 1).items()}
    names = sorted(tested, key=lambda name: -tested[name].mean())
    losses = tested[names[0]]
    rows, pooled, fair, change = page.texts("td")[:4]
    assert (page.texts("th")[5:8], rows) == (names, "50")
    t_of_49 = 2.0096
    expected = [losses.mean().item(), t_of_49 * losses.std().item() / 50**0.5]
    assert [float(each) for each in fair.split(" ± ")] == approx(expected, abs=1e-3)
    assert float(change.split()[0]) == approx(expected[0] - float(pooled.split()[0]), abs=0.01)


@pytest.fixture
def edited(run, tmp_path):
    """Rewrites the report after a change to the stored account."""

    def edit(change):
        folder = shutil.copytree(run.out, tmp_path / "run")
        summary = json.loads((folder / "summary.json").read_text())
        change(summary["generalization"])
        (folder / "summary.json").write_text(json.dumps(summary))
        write_run_report(folder)
        return read(folder)

    return edit


def test_the_curve_takes_each_objectives_best_and_leaves_out_what_diverged(edited, monkeypatch):
    keys = "objective", "shrinkage", "l2", "score", "worst_loss", "overall_loss"
    candidates = [
        ("min-max", 0, 0.1, 3.0, 1.0, 1.5),
        ("min-max", 0, 1.0, 4.0, 0.5, 9.0),
        ("equal weights", None, 0.1, None, None, None),
        ("shrinkage 30", 30, 0.1, 2.0, 1.5, 1.1),
        ("pooled", None, 0.1, 5.0, 2.0, 1.0),
    ]

    def change(told):
        told["candidates"] = [
            dict(zip(keys, each, strict=True), worst_share=None, round=None)
            | {"chosen": k == 3, "baseline": k == 4}
            for k, each in enumerate(candidates)
        ]
        for client in told["against_pooled"]["clients"]:
            client.update(fair_ci95=None, pooled_ci95=None, difference_ci95=None)
        told["against_pooled"]["clients"][0]["fair"] = None

    drawn, draw = [], contrasts.trade_off
    monkeypatch.setattr(contrasts, "trade_off", lambda x, y: drawn.extend(x) or draw(x, y))
    page = edited(change)
    assert np.array([point[1:4] for point in drawn]) == approx(
        np.array([(0, 0, False), (10, 25, True), (50, 50, False)])
    )
    assert "Diverged, and left out: equal weights." in page.texts("figcaption")[1]
    assert "diverged" in page.texts("td")
    assert "the noise is not known. – is a loss that is not finite" in " ".join(page.texts("p"))


@pytest.mark.usefixtures("no_drawing")
def test_the_pooled_model_is_not_set_against_itself(tmp_path):
    result = train(tmp_path, sizes=(80,), l2=0.01)
    page = read(tmp_path)
    assert page.texts("h1") == [result.generalization["verdict"]]
    assert not {"Fair model", "Change", "Dual weight"} & set(page.texts("th"))
    assert page.texts("figcaption")[1].startswith("The training objective (pooled)")


@pytest.mark.usefixtures("no_drawing")
def test_nothing_held_out(tmp_path):
    train(tmp_path, sizes=(1, 1, 1))
    page = read(tmp_path)
    assert page.texts("h1")[0].startswith("No row could be held out")
    assert not FIGURES & set(page.texts("h2")) and "diverged" not in page.texts("td")


def test_interrupted_before_the_choice(tmp_path, monkeypatch):
    advance = driver.Driver._advance

    def interrupting(*arguments):
        signal.raise_signal(signal.SIGINT)
        return advance(*arguments)

    monkeypatch.setattr(driver.Driver, "_advance", interrupting)
    train(tmp_path)
    write_run_report(tmp_path)
    assert read(tmp_path).texts("h1")[0].startswith("Interrupted before generalize had chosen")


@pytest.mark.usefixtures("no_drawing")
@pytest.mark.parametrize("share", [None, 2 / 3])
def test_the_bound_is_paired_with_the_objective_and_the_name_with_its_own_loss(tmp_path, share):
    algorithm = fedepo.EPOALPlus(worst_share=share)
    result = train(tmp_path, generalize=False, shrinkage=100, l2=0.01, algorithm=algorithm)
    own, sizes = result.losses, np.array([300, 200, 60])
    shrunk = np.sort((sizes * own + 100 * np.average(own, weights=sizes)) / (sizes + 100))
    page, objective = read(tmp_path), shrunk[1:].mean() if share else shrunk[-1]
    first, second = page.texts("h1")[0].split(". ")
    assert first.endswith(f"the worst training loss is {own[2]:#.4g} (“<2>”)")
    assert f"after shrinkage, is {objective:#.4g}, within" in second
    assert ("gap" in page.texts("figcaption")[0]) == (share is None)
