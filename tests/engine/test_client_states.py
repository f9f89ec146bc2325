"""State that stays with the clients, and personal models: on torch, on disk and under faults."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.numpy
import torch
from pytest import approx
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import fedepo
from fedepo import Ditto, FedProx, InputError, Scaffold
from fedepo.objectives.worker import Worker
from tests.algorithms.by_hand import FIVE, PAIR, solve

SIZES, L2 = (6, 9, 12, 7, 8), 0.05
RNG = np.random.default_rng(0)
DATA = {
    f"site/{k}": (torch.tensor(RNG.normal(k, size=(n, 3))), torch.tensor(RNG.integers(2, size=n)))
    for k, n in enumerate(SIZES)
}
GROUPS = {name: np.arange(len(y)) % 2 for name, (_, y) in DATA.items()}


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 2)).double()


def train(algorithm, model=None, **options):
    options = {"rounds": 3, "backend": "local"} | options
    return fedepo.train(model or network(), DATA, algorithm=algorithm, **options)


def vector(module):
    return parameters_to_vector(module.parameters()).detach().numpy()


def as_function(x, y):
    model = network()

    def objective(w):
        vector_to_parameters(torch.tensor(w), model.parameters())
        loss = nn.functional.cross_entropy(model(x), y)
        gradient = parameters_to_vector(torch.autograd.grad(loss, model.parameters()))
        return loss.item() + L2 / 2 * w @ w, gradient.numpy() + L2 * w

    return objective


@pytest.mark.parametrize("rule", [FedProx(0.1, 2.0, weighting="equal"), Scaffold(), Ditto()])
def test_torch_clients_do_what_plain_autograd_does(rule):
    options = {"preference": [1, 2, 1, 0.5, 1], "clients_per_round": 4}
    functions = [as_function(*rows) for rows in DATA.values()]
    result = train(rule, l2=L2, **options)
    plain = solve(rule, functions, 3, vector(network()), **options)
    assert result.w == approx(plain.w, abs=1e-12)
    assert result.losses == approx(plain.losses, abs=1e-12)


def test_each_control_variate_is_its_own_clients_mean_gradient(tmp_path):
    train(Scaffold(1e-7, local_epochs=1), rounds=1, batch_size=3, l2=L2, out=tmp_path)
    stored = safetensors.numpy.load_file(next(tmp_path.glob("checkpoint-*1.safetensors")))
    for k in range(3):  # whose 2, 3 and 4 batches are all full
        gradient = as_function(*DATA[f"site/{k}"])(vector(network()))[1]
        assert stored[f"snapshot.client_states.{k}"] == approx(gradient, abs=1e-5)


def test_personal_models_give_the_figures_and_load_again(tmp_path):
    model = network(nn.BatchNorm1d(4))
    model[0].requires_grad_(False)
    result = train(Ditto(0.3), model, groups=GROUPS, fair_to="clients", out=tmp_path)
    losses = []
    for client, (x, y) in zip(result.clients, DATA.values(), strict=True):
        own = result.personal_models[client.name]
        losses.append(nn.functional.cross_entropy(own(x), y, reduction="none").detach().numpy())
        assert client.train_loss == approx(losses[-1].mean())
        assert client.train_loss != approx(nn.functional.cross_entropy(result.model(x), y).item())
        assert own[1].running_mean == approx(own[0](x).mean(0))
        loaded = fedepo.load(tmp_path, copy.deepcopy(model), client=client.name).model
        assert loaded(x).equal(own(x))
    losses, groups = np.concatenate(losses), np.concatenate(list(GROUPS.values()))
    assert [each.train_loss for each in result.groups] == approx(
        [losses[groups == group].mean() for group in (0, 1)]
    )
    assert fedepo.load(tmp_path, copy.deepcopy(model)).model(x).equal(result.model(x))
    assert "0.0.weight" not in safetensors.numpy.load_file(tmp_path / "personal.safetensors")
    with pytest.raises(InputError, match='no client "site/9"'):
        fedepo.load(tmp_path, model, client="site/9")


def test_a_rule_without_client_state_has_no_personal_model_and_asks_for_none(tmp_path, monkeypatch):
    for method in ("load_states", "keep_states", "states"):
        monkeypatch.delattr(Worker, method)
    result = train(FedProx(), out=tmp_path)
    assert result.personal_models is None
    assert not result.clients[0].personal
    with pytest.raises(InputError, match="all use one model"):
        fedepo.load(tmp_path, network(), client="site/0")


@pytest.mark.parametrize("rule", [Scaffold(), Ditto()])
@pytest.mark.parametrize(
    ("options", "way_out"),
    [
        ({"groups": GROUPS}, 'Set fair_to to "clients"'),
        ({"generalize": True}, "Set generalize to false"),
        ({"shrinkage": 10}, "Set shrinkage to 0"),
    ],
)
def test_objectives_that_are_not_the_clients_own_are_refused(rule, options, way_out, tmp_path):
    with pytest.raises(InputError, match=f"{rule.name} keeps .* {way_out}"):
        train(rule, out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_states_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=5 * 2 * 8 - 1))
    with pytest.raises(InputError, match="a state of 2 numbers at each of 5 clients needs"):
        solve(Scaffold(), FIVE)
    solve(FedProx(), FIVE)


def failing_once(objective, call, fault):
    calls = []

    def evaluate(w):
        calls.append(None)
        return fault(w) if len(calls) == call else objective(w)

    return evaluate


@pytest.mark.parametrize("rule", [Scaffold(), Ditto()])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_round_that_stops_halfway_leaves_no_trace(rule, error, tmp_path):
    def fault(w):
        raise error

    options = {"rounds": 6, "out": tmp_path, "resume": True}
    try:
        stopped = solve(rule, [*FIVE[:4], failing_once(FIVE[4], 15, fault)], **options)
    except fedepo.ClientError as raised:
        stopped = raised.result
    assert 0 < stopped.rounds < 6
    assert stopped.losses.tolist() == solve(rule, FIVE, stopped.rounds).losses.tolist()
    resumed, whole = solve(rule, FIVE, **options), solve(rule, FIVE, 6)
    assert resumed.w.tolist() == whole.w.tolist()
    assert resumed.losses.tolist() == whole.losses.tolist()


def test_a_diverged_run_goes_back_to_the_personal_models_of_its_last_evaluation():
    calls = []

    def breaking(w):
        calls.append(None)
        return PAIR[1](w) if len(calls) < 65 else (np.nan, w)

    options = {"client_dropout": 1e-9, "evaluate_every": 4}
    result = solve(Ditto(), [PAIR[0], breaking], 20, **options)  # it breaks in round 7
    assert (result.status, result.rounds) == ("diverged", 4)
    np.testing.assert_equal(result.personal_models, solve(Ditto(), PAIR, 4).personal_models)
