import copy
import random

import cvxpy as cp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import fedepo
from tests.objectives.neural.oracle import Apply, mlp, pairs, seeded


def train(model, clients, **options):
    return fedepo.train(model, clients, **{"backend": "local", "rounds": 3} | options)


def test_regression_reaches_the_optimum_and_proves_it():
    data = pairs((1, 5, 300), classes=0)
    w = cp.Variable(6)
    losses = [
        cp.sum_squares(x.numpy() @ w[:5] + w[5] - y.numpy()) / len(y) + 0.05 * cp.sum_squares(w)
        for x, y in data
    ]
    optimum = cp.Problem(cp.Minimize(cp.maximum(*losses))).solve()
    result = train(seeded(nn.Linear(5, 1)), data, l2=0.1, rounds=500)
    assert result.worst_weighted_loss == pytest.approx(optimum, rel=1e-5)
    assert optimum * (1 - 1e-4) < result.lower_bound <= optimum * (1 + 1e-7)
    assert result.clients[0].train_accuracy is None


@pytest.mark.parametrize("as_list", [False, True])
def test_results_per_client_are_those_of_the_returned_model(as_list):
    *data, (x, y) = pairs((3, 4, 5, 20))
    test = [None, (x, y), (x[:0], y[:0])] if as_list else {"b": TensorDataset(x, y)}
    result = train(mlp(nn.Dropout()), dict(zip("abc", data, strict=True)), test=test)
    a, b, c = result.clients
    assert [(each.name, each.train_size) for each in (a, b, c)] == [("a", 3), ("b", 4), ("c", 5)]
    assert a.test_loss is a.test_accuracy is c.test_loss is None
    assert b.test_loss == pytest.approx(cross_entropy(result.model(x), y).item())
    assert b.test_accuracy == (result.model(x).argmax(1) == y).double().mean().item()
    assert c.train_loss == pytest.approx(cross_entropy(result.model(data[2][0]), data[2][1]).item())


@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_callers_world_is_unchanged(context):
    model = seeded(Apply(lambda x: x.add_(1)), mlp(nn.BatchNorm1d(4), nn.Dropout())).eval()
    data, loss = pairs(), nn.CrossEntropyLoss(torch.ones(3))
    before = copy.deepcopy((model.state_dict(), data, loss.weight))

    def settings():
        numpy = np.random.get_state()
        return (
            (torch.get_rng_state().tolist(), numpy[1].tolist(), numpy[2], random.getstate()),
            (torch.get_num_threads(), torch.is_grad_enabled(), loss.reduction),
            [layer.training for layer in model.modules()],
        )

    with context():
        earlier = settings()
        result = train(model, data, loss=loss, threads=2, rounds=1)
        assert settings() == earlier
    torch.testing.assert_close((model.state_dict(), data, loss.weight), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
    assert not torch.equal(result.model[1][0].weight, model[1][0].weight)


def test_lazy_layers_are_filled_from_the_seed():
    model = nn.LazyLinear(3)
    first, again, other = (train(model, pairs(), seed=seed).w for seed in (0, 0, 1))
    assert first.tolist() == again.tolist() != other.tolist()
    assert model.has_uninitialized_params()


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
@pytest.mark.parametrize("backend", ["local", "ray"])
def test_a_missing_gpu_is_an_error(backend):
    with pytest.raises(fedepo.InputError, match=r'engine\.device "cuda" is not available'):
        train(mlp(), pairs(), backend=backend, device="cuda")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": nn.Linear}, "not the class Linear"),
        ({"model": mlp().requires_grad_(False)}, "no trainable parameter"),
        ({"model": mlp().half()}, "float16"),
        ({"model": nn.Linear(6, 3)}, r"float32 \(7, 5\) inputs.*cannot be multiplied"),
        ({"clients": [(x.long(), y) for x, y in pairs()]}, "Integer inputs are not converted"),
        (
            {"model": nn.EmbeddingBag(2, 3, max_norm=1.0), "clients": [([[0, 1]], [2])]},
            "changes its own parameters",
        ),
        ({"clients": []}, "clients is empty"),
        ({"clients": pairs()[1]}, "one pair .* per client"),
        ({"clients": TensorDataset(*pairs()[1])}, "one pair .* per client"),
        ({"clients": dict(zip((1, "1"), pairs(), strict=False))}, "read the same"),
        ({"test": pairs()[:2]}, "test has 2 entries, but there are 4 clients"),
        ({"test": {"client0": pairs()[0]}}, 'Did you mean "client-0"'),
        ({"test": pairs(shape=(4,))}, 'test set of client "client-0": an input has shape'),
        ({"test": pairs(classes=9)}, "test row 0 has the label"),
        ({"l2": -1}, "l2 should be"),
        ({"batchsize": 4}, 'Did you mean "batch_size"'),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(fedepo.InputError, match=message):
        train(**{"model": mlp(), "clients": pairs()} | arguments)


NOTEBOOK_CELL = """
import torch
from torch import nn

class Net(nn.Sequential):
    def forward(self, x):
        return 2 * super().forward(x)

class Jittered(torch.utils.data.Dataset):
    def __init__(self, x, y):
        self.x, self.y = x, y
    def __len__(self):
        return len(self.x)
    def __getitem__(self, row):
        return self.x[row] + 0.1 * torch.randn(5), self.y[row]

def loss(outputs, targets):
    return nn.functional.cross_entropy(outputs, targets)
"""


def from_a_notebook():
    """BatchNorm with dropout. No process can import these classes."""
    cell = {"__name__": "__main__"}
    exec(NOTEBOOK_CELL, cell)
    return {
        "model": cell["Net"](*mlp(nn.BatchNorm1d(4), nn.Dropout(0.3))),
        "clients": [cell["Jittered"](*pair) for pair in pairs((1, 6, 20))],
        "loss": cell["loss"],
        "batch_size": 8,
    }


CASES = {
    "full batch": lambda: {"test": {"client-1": pairs()[2]}},
    "mini-batch": lambda: {"batch_size": 4, "clients_per_round": 2},
    "local steps": lambda: {"batch_size": 4, "algorithm": fedepo.FedAvg(local_steps=3)},
    "BatchNorm with dropout, from a notebook": from_a_notebook,
}


@pytest.mark.usefixtures("ray_cluster")
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_all_placements_give_the_same_model(case):
    arguments = {"model": mlp(), "clients": pairs((1, 6, 20)), "l2": 0.01, "rounds": 8} | case()
    local = train(**arguments)
    for actors in ("per-client", 2):
        placed = train(**arguments, backend="ray", actors=actors)
        torch.testing.assert_close(
            placed.model.state_dict(), local.model.state_dict(), rtol=0, atol=1e-9
        )
        assert_allclose(placed.losses, local.losses, rtol=0, atol=1e-9)
        assert placed.clients[1].test_accuracy == local.clients[1].test_accuracy


@pytest.mark.parametrize(("side", "part"), [(0, "input"), (1, "target")])
@pytest.mark.parametrize("kind", ["training", "test"])
def test_a_missing_value_is_refused_with_its_place(kind, side, part):
    clean, holed = pairs((20, 30), classes=0), pairs((20, 30), classes=0)
    holed[1][side][13] = torch.nan
    data, test = (holed, clean) if kind == "training" else (clean, holed)
    with pytest.raises(fedepo.InputError, match=f'"client-1": {kind} row 13 has NaN .* its {part}'):
        train(seeded(nn.Linear(5, 1)), data, test=test)


def test_a_model_may_mask_missing_values_itself():
    holed, zeroed = pairs((20, 30), classes=0), pairs((20, 30), classes=0)
    holed[1][0][13], zeroed[1][0][13] = torch.nan, 0
    model = seeded(nn.Sequential(Apply(torch.nan_to_num), nn.Linear(5, 1)))
    assert_allclose(train(model, holed).losses, train(model, zeroed).losses)


@pytest.mark.parametrize("labels", [(1, -1), (1, 2)])
def test_binary_labels_other_than_0_and_1_are_refused(labels):
    with pytest.raises(fedepo.InputError, match=f"training row 1 has the target {labels[1]}"):
        train(nn.Linear(2, 1), [(np.eye(2), np.array(labels))], loss="bce-with-logits")


def test_the_device_may_be_torchs_own_object():
    assert train(mlp(), pairs((3, 4)), device=torch.device("cpu")).rounds == 3
