"""`generalize` on networks, and on whatever else is not cross-validated."""

import copy
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import fedepo
from fedepo.algorithms.base import State
from fedepo.engine import backend, driver
from fedepo.engine.selection.candidates import MIN_MAX, WORST_TENTH, Candidate
from fedepo.engine.selection.early_stopping import EarlyStopping, StoppingState
from fedepo.objectives.neural.batches import loading
from fedepo.splits import deal_folds
from scripts.chaos import same
from tests.objectives.neural.oracle import seeded


def noisy(sizes, seed=0):
    """One feature of twelve tells the label, and a fifth of the labels are wrong."""
    rng = np.random.default_rng(seed)
    inputs = [rng.normal(size=(size, 12)) for size in sizes]
    labels = [(x[:, 0] > 0) != (rng.random(len(x)) < 0.2) for x in inputs]
    return [(torch.tensor(x), torch.tensor(y).long()) for x, y in zip(inputs, labels, strict=True)]


DATA, TEST = noisy((150, 100, 60)), noisy((500,) * 3, seed=1)


def network(*middle):
    model = seeded(nn.Linear(12, 24), *middle, nn.ReLU(), nn.Linear(24, 2))
    for parameter in model.parameters():
        parameter.data *= 0.3
    return model


def train(model=None, data=DATA, **options):
    options = {"generalize": True, "rounds": 80, "backend": "local", "threads": 1} | options
    return fedepo.train(model or network(), data, **options)


def worst_loss(model, clients):
    return max(cross_entropy(model(x), y).item() for x, y in clients)


def test_a_network_no_longer_memorises_its_rows():
    result, plain = train(test=TEST), train(generalize=False)
    assert worst_loss(result.model, TEST) < 0.66 and worst_loss(plain.model, TEST) > 1.5
    assert {"pooled", "equal weights", "min-max"} == set(result.selection.objective)
    assert result.generalization["cost"]["rounds"] + result.rounds <= 5 * 80
    assert (train().w == result.w).all()  # the test rows decide nothing


def test_without_an_l2_term_the_model_is_that_of_the_best_round():
    result = train(l2=0.0, shrinkage=0)
    (chosen,) = result.selection.query("chosen").itertuples()
    folds = [deal_folds(y.numpy(), k, 0) == 0 for k, (_, y) in enumerate(DATA)]
    kept, held = (
        [(x[f == side], y[f == side]) for (x, y), f in zip(DATA, folds, strict=True)]
        for side in (0, 1)
    )
    by_round = {n: train(data=kept, generalize=False, rounds=n).model for n in range(2, 30, 2)}
    scores = {n: worst_loss(model, held) for n, model in by_round.items()}
    assert result.rounds == chosen.round == min(scores, key=scores.get)
    assert chosen.score == approx(scores[result.rounds])
    assert worst_loss(result.model, held) == approx(chosen.score)
    # Its figures are on all the training rows, as for any other run.
    assert result.worst_weighted_loss == approx(worst_loss(result.model, DATA))
    assert [client.train_size for client in result.clients] == [150, 100, 60]


def test_validation_rows_judge_a_network_with_batch_norm_as_it_is_returned():
    validation = noisy((40, 40, 40), seed=2)
    result = train(network(nn.BatchNorm1d(24)), validation=validation, l2=0.0, shrinkage=0)
    assert result.selection.query("chosen").score.item() == approx(
        worst_loss(result.model, validation)
    )


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 16, "clients_per_round": 2},
        {"algorithm": fedepo.FedAvg(local_steps=2), "batch_size": 16},
        {"algorithm": fedepo.DRFA(), "data": noisy((1, 3, 50))},
        {"algorithm": fedepo.EPOAL(), "model": nn.Linear(12, 2).double()},
        {"loss": lambda out, y: cross_entropy(out, y), "test": TEST},
        {"algorithm": fedepo.FedAvg(1e200)},
    ],
    ids=["noisy", "local steps", "tiny clients", "convex", "callable loss", "diverging"],
)
def test_other_runs_report_the_returned_models_losses(options):
    result = train(**options, rounds=12)
    l2 = result.selection.query("chosen").l2.item()
    for (x, y), loss in zip(options.get("data", DATA), result.losses, strict=True):
        assert loss == approx(
            cross_entropy(result.model(x), y).item() + l2 / 2 * result.w @ result.w
        )


@pytest.mark.parametrize("absences", [{"clients_per_round": 2}, {"client_dropout": 0.3}])
def test_with_absent_clients_a_milder_objective_takes_the_place_of_min_max(absences):
    result = train(**absences, rounds=4, l2=0.0)
    # The clients have 150, 100 and 60 rows.
    assert list(result.selection.objective) == [
        "shrinkage 103, worst 25 %",
        "pooled",
        "equal weights",
    ]


@pytest.mark.parametrize(("rows", "first"), [(60, 1e-2), (7_000, 1e-2), (25_000, 1e-3)])
def test_more_rows_begin_with_a_lighter_l2_term(rows, first):
    result = train(data=noisy((rows, rows)), rounds=1, batch_size=16)
    assert list(result.selection.l2[:2]) == [first, first / 10]


@pytest.mark.parametrize(("last_gain", "stop"), [(10, 50), (100, 200), (300, 600)])
def test_a_fit_stops_once_as_many_rounds_again_bring_no_gain(last_gain, stop):
    class Clients:
        round, setting = 0, SimpleNamespace(rounds=10_000, preference=np.ones(1))

        def held_out_moments(self, w):
            return np.array([[[[1.0, 1 / min(self.round, last_gain)]]]])

    class Still(fedepo.Algorithm):
        def step(self, state, clients):
            return state

        def converged(self, previous, state, setting):
            return False

    clients = Clients()
    watched = EarlyStopping(Still(), Candidate(MIN_MAX, 0.0), WORST_TENTH, stops=True)
    state = StoppingState(State(np.zeros(1), np.ones(1)), Candidate(MIN_MAX, 0.0, np.inf), None)
    while not state.stopped:
        clients.round += 1
        state = watched.step(state, clients)
    assert (state.best.round, clients.round) == (last_gain, stop)


def test_a_convex_model_is_judged_as_it_is_returned():
    validation, loss = noisy((40, 40, 40), seed=2), nn.CrossEntropyLoss(label_smoothing=1e-9)
    result = train(nn.Linear(12, 2).double(), noisy((8, 8, 8)), loss=loss, validation=validation)
    figures = (
        result.selection.query("chosen").worst_loss.item(),
        result.generalization["against_pooled"]["worst_clients"]["fair"],
    )
    assert figures == approx([worst_loss(result.model, validation)] * 2, rel=1e-3)


def test_ignored_rows_do_not_dilute_the_verdict():
    test = [
        (x, y.masked_fill(torch.arange(500) >= kept, -100))
        for (x, y), kept in zip(TEST, (0, 100, 500), strict=True)
    ]
    result = train(test=test, l2=0.0, shrinkage=0)
    x, y = map(torch.cat, zip(*test, strict=True))
    found = result.generalization["against_pooled"]
    assert found["all_rows"]["fair"] == approx(cross_entropy(result.model(x), y).item())
    assert [client["rows"] for client in found["clients"]] == [100, 500]


def test_a_fit_that_the_limit_cut_short_goes_on_with_more_rounds(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    assert "at the limit" in train(rounds=3, out=tmp_path).message
    assert train(rounds=9, out=tmp_path, resume=True).rounds == 9


def test_a_search_outlasts_another_initial_model_and_a_damaged_stage(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    whole, stage = train(rounds=6), driver.Driver.stage

    def interrupting(self, name, job):
        if name.startswith("pooled"):
            raise KeyboardInterrupt
        return stage(self, name, job)

    with monkeypatch.context() as patch:
        patch.setattr(driver.Driver, "stage", interrupting)
        assert "had not chosen yet" in train(rounds=6, out=tmp_path).message
    for file in tmp_path.glob("selection/min-max-l2-0.01/*"):
        file.write_bytes(b"cut")
    other = nn.Sequential(nn.Linear(12, 24), nn.ReLU(), nn.Linear(24, 2)).double()
    with pytest.warns(UserWarning, match="doing that part again"):
        assert same(train(other, rounds=6, out=tmp_path, resume=True), whole)


def test_a_dataset_that_is_read_in_place_is_split_too(monkeypatch):
    expected = train(rounds=6)
    monkeypatch.setattr(loading, "_COPIED_BYTES", 2500)  # the labels fit, and the inputs do not
    assert train(data=[TensorDataset(*each) for each in DATA], rounds=6).w == approx(expected.w)


@pytest.mark.parametrize(
    "model", [network(nn.Dropout(0.1)), nn.Linear(12, 2).double()], ids=["mlp", "linear"]
)
def test_it_resumes_from_anywhere_bit_for_bit(model, tmp_path, monkeypatch):
    whole = train(copy.deepcopy(model), test=TEST, rounds=10)
    monkeypatch.setattr(backend, "STRETCH", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    advance, rounds = driver.Driver._advance, []

    def interrupting(self, run, backend):
        before, more = run.snapshot.round, advance(self, run, backend)
        rounds.extend(range(before, run.snapshot.round))
        if run.snapshot.round > before and len(rounds) % 7 == 0:
            signal.raise_signal(signal.SIGINT)
        return more

    monkeypatch.setattr(driver.Driver, "_advance", interrupting)
    stops = 0
    while (
        result := train(model, test=TEST, rounds=10, out=tmp_path, resume=True)
    ).status == "interrupted":
        stops += 1
    assert stops > 2
    assert same(result, whole) and result.message == whole.message
    assert len(rounds) == whole.generalization["cost"]["rounds"] + whole.rounds  # none twice
    assert [folder.name for folder in (tmp_path / "selection").iterdir()] == ["choice"]
    with pytest.raises(fedepo.InputError, match=r"model.l2 was not set and is now 0.0"):
        train(model, test=TEST, rounds=10, out=tmp_path, resume=True, l2=0.0)


@pytest.mark.usefixtures("ray_cluster")
def test_on_ray_the_rows_travel_once(monkeypatch):
    import ray

    puts, put = [], ray.put
    monkeypatch.setattr(ray, "put", lambda value: puts.append(1) or put(value))
    there, here = train(rounds=8, backend="ray", actors=2), train(rounds=8)
    assert len(puts) == 2
    assert list(there.selection.score) == approx(list(here.selection.score))
    assert there.w == approx(here.w, abs=1e-8)


def test_bad_settings():
    with pytest.raises(fedepo.InputError, match="rounds is 0"):
        train(rounds=0)
    with pytest.raises(fedepo.InputError, match="generalize should be"):
        train(generalize="yes")
    with pytest.raises(fedepo.InputError, match="generalize needs clients with rows"):
        fedepo.run("convex-anchors", overrides={"generalize": True})
