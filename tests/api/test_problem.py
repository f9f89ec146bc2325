"""A problem given in Python can do all that a scenario can: be stored, resumed and compared."""

import json
import signal

import numpy as np
import pytest
import torch
from pytest import approx
from safetensors.torch import load_file
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import Dataset

import fedepo
from fedepo.engine import backend, driver
from scripts.chaos import same
from tests.algorithms.by_hand import FIVE, bowls
from tests.objectives.neural.oracle import mlp, pairs

CLIENTS, TEST = pairs((12, 30, 21)), pairs((5, 6, 7))
LOCAL = {"engine.backend": "local", "rounds": 6, "compare.grid_size": 2}


class Samples(Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, row):
        return self.x[row] + 0.1 * torch.randn(5), self.y[row]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("fedepo.report.study_report._plots", lambda board: [])
    monkeypatch.setattr("fedepo.report.run_report._plots", lambda *_: [])


@pytest.fixture
def stop_after(monkeypatch):
    """Makes Ctrl-C arrive once, after a given round."""

    def arm(rounds):
        monkeypatch.setattr(backend, "STRETCH", 0)
        advance = driver.Driver._advance

        def interrupting(self, run, backend):
            more = advance(self, run, backend)
            if run.snapshot.round == rounds:
                monkeypatch.setattr(driver.Driver, "_advance", advance)
                signal.raise_signal(signal.SIGINT)
            return more

        monkeypatch.setattr(driver.Driver, "_advance", interrupting)

    return arm


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("layers", "clients", "options"),
    [
        ((), CLIENTS, {}),
        ((nn.BatchNorm1d(4), nn.Dropout(0.2)), CLIENTS, {"batch_size": 8, "shrinkage": 10}),
        ((), [Samples(*each) for each in CLIENTS], {"algorithm": fedepo.FedAvg(local_steps=2)}),
    ],
    ids=["exact", "noisy", "augmented"],
)
def test_train_stops_and_resumes_bit_for_bit(layers, clients, options, tmp_path, stop_after):
    def train(**more):
        settings = {"test": TEST, "rounds": 9, "backend": "local"} | options | more
        return fedepo.train(mlp(*layers), clients, **settings)

    stop_after(4)
    stopped = train(out=tmp_path)
    assert (stopped.status, stopped.rounds) == ("interrupted", 4)
    resumed, whole = train(out=tmp_path, resume=True), train()
    assert same(resumed, whole) and resumed.clients == whole.clients
    assert list(resumed.history["seconds"][:4]) == list(stopped.history["seconds"])
    stored = mlp(*layers).eval()
    stored.load_state_dict(load_file(tmp_path / "model.safetensors"))
    summary = json.loads((tmp_path / "summary.json").read_text())
    for (x, y), client in zip(TEST, summary["clients"], strict=True):
        assert client["metrics"]["test"]["loss"] == approx(cross_entropy(stored(x), y).item())


def test_minimize_resumes_and_writes_a_report(tmp_path):
    def minimize(**options):
        return fedepo.minimize(FIVE, [0, 0], algorithm=fedepo.AFL(), backend="local", **options)

    minimize(rounds=3, out=tmp_path)
    assert same(minimize(rounds=8, out=tmp_path, resume=True), minimize(rounds=8))
    assert "afl on your clients" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "worst-loss.svg").exists()


def frozen(value):
    model = mlp()
    model[0].bias.requires_grad_(False).fill_(value)
    return model


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"clients": pairs((12, 30, 22))}, "training data changed"),
        ({"test": None}, "test data changed"),
        ({"model": frozen(2.0)}, "frozen weights changed"),
        ({"l2": 0.1}, "model.l2 was 0.0 and is now 0.1"),
        ({"shrinkage": 5}, "shrinkage was not set and is now 5"),
        ({"loss": lambda out, y: 2 * cross_entropy(out, y)}, '"client-0" had the loss'),
        ({"resume": False}, "already holds a run"),
    ],
)
def test_a_changed_problem_is_refused_and_the_folder_kept(change, words, tmp_path):
    first = {"model": frozen(1.0), "clients": CLIENTS, "loss": lambda out, y: cross_entropy(out, y)}
    first |= {"test": TEST, "out": tmp_path, "resume": True, "backend": "local"}
    fedepo.train(**first, rounds=2)
    before = {file: file.read_bytes() for file in tmp_path.glob("*.*")}
    with pytest.raises(fedepo.InputError, match=words):
        fedepo.train(**first | change, rounds=4)
    assert {file: file.read_bytes() for file in tmp_path.glob("*.*")} == before


@pytest.mark.usefixtures("no_figures")
def test_other_functions_are_refused_even_after_convergence(tmp_path):
    options = {"out": tmp_path, "resume": True, "backend": "local"}
    assert fedepo.minimize(bowls((0,), (2,)), [5], **options).status == "converged"
    with pytest.raises(fedepo.InputError, match=r'"client-1" had the loss 0.[45].* now has 4.[45]'):
        fedepo.minimize(bowls((0,), (4,)), [5], **options)


@pytest.mark.usefixtures("no_figures")
def test_its_folder_says_that_only_python_can_build_it(tmp_path):
    fedepo.train(mlp(), CLIENTS, rounds=1, out=tmp_path, backend="local")
    with pytest.raises(fedepo.InputError, match=r"given in Python. Repeat that call"):
        fedepo.run(tmp_path / "scenario.toml")
    with pytest.raises(fedepo.InputError, match=r"Sequential that was given in Python.*model="):
        fedepo.load(tmp_path)


def test_run_and_compare_give_what_train_gives(tmp_path):
    problem = fedepo.Problem.from_torch(mlp(), CLIENTS, test=TEST, l2=0.01)
    trained = fedepo.train(mlp(), CLIENTS, test=TEST, l2=0.01, rounds=6, backend="local")
    assert same(fedepo.run(problem, overrides=LOCAL), trained)
    algorithms = ["epo-al-plus", "fedavg"]
    found = fedepo.compare(problem, tmp_path, algorithms=algorithms, seeds=2, overrides=LOCAL)
    own = found.clients.query("algorithm == 'epo-al-plus' and seed == 0")
    assert list(own.test_loss) == approx([client.test_loss for client in trained.clients])
    assert len(found.tuning) == 2
    assert "2 algorithms on your problem" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("given", [False, True], ids=["held out", "given"])
def test_a_grid_is_judged_on_validation_rows_alone(given):
    poisoned = [(1e3 * x, y) for x, y in TEST]
    scores = []
    for test in (TEST, poisoned):
        validation = pairs((4, 4, 4)) if given else None
        problem = fedepo.Problem.from_torch(mlp(), CLIENTS, validation=validation, test=test)
        scores.append(fedepo.compare(problem, algorithms=["fedavg"], overrides=LOCAL).tuning.score)
    assert scores[0].equals(scores[1])
    if given:
        model = fedepo.train(
            mlp(), CLIENTS, algorithm=fedepo.FedAvg(0.01), rounds=6, backend="local"
        ).model
        assert scores[0][0] == approx(max(cross_entropy(model(x), y).item() for x, y in validation))


@pytest.mark.usefixtures("no_figures")
def test_a_function_of_the_seed_builds_each_seeds_problem_repeatably(tmp_path):
    def problem(seed):
        return fedepo.Problem.from_torch(nn.Linear(5, 3), pairs((9 + seed, 20)), test=TEST[:2])

    def compare(**options):
        return fedepo.compare(problem, algorithms=["fedavg"], seeds=2, overrides=LOCAL, **options)

    state, first = torch.get_rng_state(), compare(out=tmp_path)
    assert torch.equal(torch.get_rng_state(), state)
    assert list(first.clients.train_size) == [9, 20, 10, 20]
    assert list(first.tuning.seed) == [0, 0, 1, 1]
    assert compare().clients.equals(first.clients)
    assert compare(out=tmp_path, resume=True).runs.equals(first.runs)


@pytest.mark.usefixtures("ray_cluster")
def test_a_problem_of_functions_is_compared_on_ray():
    problem = fedepo.Problem.from_functions(bowls((0,), (3,)), [1], strong_convexity=1)
    overrides = {"preference": [1, 4], "rounds": 40}
    found = fedepo.compare(problem, algorithms=["epo-al-plus"], seeds=1, overrides=overrides)
    assert found.results.worst_weighted_loss.item() == approx(2)  # w² / 2 = 4 (w − 3)² / 2 at 2


@pytest.mark.parametrize(
    ("source", "overrides", "words"),
    [
        (lambda seed: None, {}, "returned a NoneType for seed 0"),
        (fedepo.Problem.from_functions(FIVE, np.zeros(2)), {"model.l2": 1}, "does not apply"),
        (fedepo.Problem.from_functions(FIVE, np.zeros(2)), {"metrics": ["auc"]}, "functions"),
    ],
)
def test_bad_input_to_compare(source, overrides, words):
    with pytest.raises(fedepo.InputError, match=words):
        fedepo.compare(source, overrides=overrides)
