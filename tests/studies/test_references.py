import re

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from pytest import approx
from sklearn.linear_model import Ridge

import fedepo
from tests.studies.rules import ANCHOR, write

LOCAL = {"engine.backend": "local", "rounds": 30}
#: Rows and slope. South is too small to learn alone what it shares with east, and north differs.
CLINICS = {"north": (30, 2.0), "south": (4, -1.0), "east": (60, -1.0)}


def rows(seed, count=None):
    rng, found = np.random.default_rng(seed), {}
    for name, (size, slope) in CLINICS.items():
        x = rng.normal(size=(count or size, 6))
        found[name] = x, slope * x[:, 0] + x[:, 1:].sum(1) + rng.normal(size=len(x))
    return found


def problem(model=None, **arguments):
    torch.manual_seed(0)
    model = model or torch.nn.Linear(6, 1, bias=False).double()
    return fedepo.Problem.from_torch(model, rows(0), **{"test": rows(1, 50)} | arguments)


def compare(source, out=None, **arguments):
    given = {"algorithms": ["epo-al-plus"], "seeds": 1, "overrides": LOCAL, "references": True}
    return fedepo.compare(source, out, **given | arguments)


def losses(found, label, split="test"):
    return found.clients.query("algorithm == @label").set_index("name")[f"{split}_loss"]


@pytest.fixture
def blank_figures(monkeypatch):
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *args, **kw: save(Figure(), *args, **kw))


def ridge_test_losses(names):
    """On these clients' rows together, under the L2 term that validates best."""
    train, validation = (
        [np.concatenate(each) for each in zip(*map(part.get, names), strict=True)]
        for part in (rows(0), rows(2, 20))
    )
    fits = [
        Ridge(l2 * len(train[0]) / 2, fit_intercept=False).fit(*train)
        for l2 in (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
    ]
    best = max(fits, key=lambda fit: fit.score(*validation))
    return [np.mean((best.predict(x) - y) ** 2) for x, y in map(rows(1, 50).get, names)]


def test_the_references_are_ridge_regressions_whatever_the_algorithms_are_asked():
    asked = problem(validation=rows(2, 20), l2=5.0, preference=[9, 1, 1], shrinkage=3)
    found = compare(asked, overrides=LOCAL | {"rounds": 2, "clients_per_round": 1, "batch_size": 2})
    assert list(losses(found, "pooled")) == approx(ridge_test_losses(CLINICS), rel=1e-3)
    own = [ridge_test_losses([name])[0] for name in CLINICS]
    assert list(losses(found, "alone")) == approx(own, rel=1e-3)


def test_test_rows_do_not_shape_a_network_alone():
    def network():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(6, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))

    one, validation = {"north": rows(0)["north"]}, {"north": rows(2, 20)["north"]}
    tests = [validation, {"north": rows(3)["east"]}]
    first, second = (
        compare(fedepo.Problem.from_torch(network(), one, validation=validation, test=test))
        for test in tests
    )
    for label in ("pooled", "alone"):
        assert losses(first, label).item() != losses(second, label).item()
        assert losses(first, label, "validation").equals(losses(second, label, "validation"))


@pytest.mark.usefixtures("blank_figures")
def test_the_report_says_who_gains_and_ranks_no_reference(tmp_path):
    found = compare(problem(), tmp_path, algorithms={"avg": fedepo.FedAvg(0.1)})
    gains = losses(found, "alone") - losses(found, "avg")
    stored = pd.read_csv(tmp_path / "clients.csv").query("algorithm == 'avg'")
    assert list(stored.test_loss_gain) == approx(list(gains))
    assert list(gains > 0) == [False, True, False]
    counts = found.results.loc["avg", ["better_than_alone", "worse_than_alone"]]
    assert list(counts) == [1, 2]
    assert dict(found.results.reference) == {"avg": False, "pooled": True, "alone": True}
    assert found.results.test_mean_loss.idxmin() == "alone"
    assert found.finding.startswith("avg, the only algorithm with a result")
    text = (tmp_path / "results.md").read_text()
    sentence = (
        "better than alone for 1 of 3 clients and worse for 2. Worse off: “north” and “east”."
    )
    assert sentence in text
    assert sentence in (tmp_path / "report.html").read_text().replace("\N{NO-BREAK SPACE}", " ")
    lines = [line for line in text.splitlines() if "(reference)" in line]
    assert lines
    assert not any("**" in line for line in lines)


@pytest.mark.usefixtures("blank_figures")
def test_references_join_a_finished_comparison_and_resume_like_any_trial(tmp_path):
    def files():
        return {file.name: file.stat().st_mtime_ns for file in (tmp_path / "trials").iterdir()}

    assert list(compare(problem(), tmp_path, references=None).results.index) == ["epo-al-plus"]
    before = files()
    whole = compare(problem(), tmp_path, resume=True)
    assert files().keys() - before.keys() == {"pooled_seed-0.json", "alone_seed-0.json"}
    assert before.items() <= files().items()
    (tmp_path / "trials" / "alone_seed-0.json").unlink()
    before = files()
    assert compare(problem(), tmp_path, resume=True).clients.equals(whole.clients)
    assert before.items() <= files().items()


def test_a_client_may_lack_validation_or_test_rows():
    found = compare(problem(validation={"east": rows(2)["east"]}, test={"north": rows(1)["north"]}))
    assert list(losses(found, "alone").notna()) == [True, False, False]
    counts = ["better_than_alone", "level_with_alone", "worse_than_alone"]
    assert found.results.loc["pooled", counts].sum() == 1


@pytest.mark.usefixtures("blank_figures")
def test_groups_have_a_pooled_model_and_only_clients_train_alone(tmp_path):
    groups, test_groups = (
        {name: x[:, 1] > 0 for name, (x, _) in part.items()} for part in (rows(0), rows(1, 50))
    )
    found = compare(problem(groups=groups, test_groups=test_groups), tmp_path)
    assert set(found.groups.algorithm) == {"epo-al-plus", "pooled"}
    assert list(losses(found, "alone")) == approx(list(losses(compare(problem()), "alone")))
    assert "than alone" in (tmp_path / "results.md").read_text()


def test_ray_gives_the_same_references(ray_cluster):
    here, there = (
        compare(problem(), overrides=LOCAL | {"engine.backend": each}) for each in ("local", "ray")
    )
    assert list(there.clients.test_loss) == approx(list(here.clients.test_loss))


def test_references_without_meaning_are_refused(tmp_path):
    for source, arguments, message in [
        (write(tmp_path, ANCHOR), {}, "these are functions"),
        (problem(test=None), {}, "needs test rows"),
        (problem(), {"algorithms": {"alone": "afl"}}, '"alone" is the name of a reference row'),
        (problem(), {"references": "pooled"}, "references should be"),
    ]:
        with pytest.raises(fedepo.InputError, match=re.escape(message)):
            compare(source, tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()
