import copy
import random

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy

import fedepo
from fedepo.objectives.neural import worker as worker_module
from fedepo.objectives.neural.gradients import forward
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler
from tests.objectives.neural.oracle import (
    WHOLE,
    Apply,
    assert_matches_autograd,
    clients_of,
    loss_and_gradient,
    mlp,
    pairs,
    seeded,
)

NO_LONE_ROW = (2, 3, 9, 40)


def frozen():
    model = mlp()
    model[0].weight.requires_grad_(False)
    return model


def tied():
    model = seeded(nn.Linear(5, 5), nn.Tanh(), nn.Linear(5, 5), nn.Linear(5, 3))
    model[2].weight = model[0].weight
    return model


def unused():
    model = mlp()
    model.spare = nn.Parameter(torch.ones(2, dtype=torch.float64))
    return model


def frozen_batch_norm():
    model = mlp(nn.BatchNorm1d(4))
    model[1].eval().running_mean.fill_(0.3)
    return model


class Recurrent(nn.Module):
    """Without batch_first, the recurrence runs along the batch: only later rows are affected."""

    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(5, 3)

    def forward(self, x):
        return self.gru(x)[0]


FUSABLE = {
    "plain": mlp,
    "frozen": frozen,
    "tied": tied,
    "unused": unused,
    "frozen BatchNorm": frozen_batch_norm,
    "LayerNorm": lambda: mlp(nn.LayerNorm(4)),
    "in place": lambda: seeded(nn.ReLU(inplace=True), Apply(lambda x: x.mul_(2)), nn.Linear(5, 3)),
}
MIXING = {
    "BatchNorm": lambda: mlp(nn.BatchNorm1d(4)),
    "untracked BatchNorm": lambda: mlp(nn.BatchNorm1d(4, track_running_stats=False)),
    "centring by hand": lambda: mlp(Apply(lambda x: x - x.mean(0))),
    "scaling by the batch's size": lambda: mlp(Apply(lambda x: x / len(x))),
    "recurrence along the batch": lambda: seeded(Recurrent()),
}


@pytest.mark.parametrize("make", FUSABLE.values(), ids=FUSABLE)
@pytest.mark.parametrize("tight", [False, True], ids=["roomy", "chunked and recomputed"])
def test_fused_pass_matches_autograd(make, tight, monkeypatch):
    if tight:
        monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
        monkeypatch.setattr(worker_module, "_GRAPH_BYTES", 1000)
    assert not assert_matches_autograd(make(), pairs(), cross_entropy).profile.mixes


@pytest.mark.parametrize("make", MIXING.values(), ids=MIXING)
def test_no_statistics_pass_between_clients(make):
    assert_matches_autograd(make(), pairs(NO_LONE_ROW), cross_entropy)


def test_very_unequal_clients():
    assert_matches_autograd(mlp(), pairs((1, 200_000, 3)), cross_entropy)


@pytest.mark.parametrize("sparse", [False, True])
def test_embeddings(sparse):
    model = seeded(nn.Embedding(6, 2, padding_idx=0, sparse=sparse), nn.Flatten(), nn.Linear(10, 3))
    data = [((3 * x).long() % 6, y) for x, y in pairs()]
    assert_matches_autograd(model, data, cross_entropy)


def test_a_lone_row_uses_batch_norms_stored_statistics():
    model, data = mlp(nn.BatchNorm1d(4)), pairs()
    expected, _ = loss_and_gradient(copy.deepcopy(model).eval(), *data[0], cross_entropy)
    with clients_of(model, data).open(1, "cpu") as worker:
        for _ in range(2):  # the other clients' passes leave nothing behind
            assert worker.losses(vector_of(model), np.arange(4), WHOLE)[0] == pytest.approx(
                expected
            )


def test_a_module_in_evaluation_mode_trains_as_after_train():
    model, data = mlp(nn.BatchNorm1d(4)), pairs(NO_LONE_ROW)
    expected = [loss_and_gradient(model, x, y, cross_entropy)[0] for x, y in data]
    with clients_of(model.eval(), data).open(1, "cpu") as worker:
        assert_allclose(worker.losses(vector_of(model), np.arange(4), WHOLE), expected)


def test_buffers_are_row_weighted_means_and_constant_ones_stay():
    model, data = mlp(nn.BatchNorm1d(4)), pairs()
    model.register_buffer("constant", torch.tensor([0.1, -np.inf], dtype=torch.float64))
    result = fedepo.train(model, data, rounds=3, backend="local")
    hidden = [result.model[0](x).detach() for x, _ in data[1:]]  # a lone row has no variance
    rows = sum(map(len, hidden))
    norm = result.model[1]
    assert_allclose(norm.running_mean, sum(len(h) * h.mean(0) for h in hidden) / rows)
    assert_allclose(norm.running_var, sum(len(h) * h.var(0) for h in hidden) / rows)
    assert torch.equal(result.model.constant, model.constant)
    assert_allclose(result.losses, [cross_entropy(result.model(x), y).item() for x, y in data])


def test_frozen_parts_come_back_as_they_were():
    model = frozen_batch_norm()
    model[0].requires_grad_(False)
    after = fedepo.train(model, pairs(), l2=0.1, rounds=3, backend="local").model
    assert torch.equal(after[0].weight, model[0].weight)
    assert torch.equal(after[1].running_mean, model[1].running_mean)
    assert not torch.equal(after[3].weight, model[3].weight)


def test_tied_parameters_come_back_tied():
    after = fedepo.train(tied(), pairs(), rounds=3, backend="local").model
    assert after[0].weight is after[2].weight


NOISE = {
    "dropout": nn.Dropout(0.5),
    "Python's": Apply(lambda x: x * random.random()),
    "NumPy's": Apply(lambda x: x * np.random.rand()),
}


@pytest.mark.parametrize("layer", NOISE.values(), ids=NOISE)
def test_noise_depends_on_seed_round_and_client_alone(layer):
    model = mlp(layer)
    clients, w = clients_of(model, pairs((30,)) * 3), vector_of(model)

    def losses(members, seed=0, round=1):
        with clients.subset(np.array(members)).open(1, "cpu") as worker:
            return worker.losses(w, np.arange(len(members)), Sampler(seed, round, None)).tolist()

    usual = losses([0, 1, 2])
    assert clients.noisy
    assert losses([2]) == usual[2:]
    assert len({*usual, *losses([0], seed=1), *losses([0], round=2)}) == 5


@pytest.mark.parametrize("graph_bytes", [2**30, 0], ids=["kept", "recomputed"])
def test_gradient_uses_the_dropout_masks_of_the_loss(graph_bytes, monkeypatch):
    monkeypatch.setattr(worker_module, "_GRAPH_BYTES", graph_bytes)
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    model, everyone, sampler = mlp(nn.Dropout(0.5)), np.arange(4), Sampler(3, 7, 8)
    w = vector_of(model)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(w))
    with clients_of(model, pairs()).open(1, "cpu") as worker:
        slopes = worker.losses(w + step, everyone, sampler) - worker.losses(
            w - step, everyone, sampler
        )
        worker.losses(w, everyone, sampler)
        assert_allclose(2 * worker.gradients() @ step, slopes, rtol=1e-6)
        assert_allclose(2 * worker.weighted_gradient(np.ones(4)) @ step, slopes.sum(), rtol=1e-6)


@pytest.mark.parametrize("wide_layer_trains", [True, False])
def test_passes_are_bounded_by_the_memory_that_a_row_takes(wide_layer_trains, monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 2**18)
    sizes = []
    wide = nn.Linear(5, 1000).requires_grad_(wide_layer_trains)
    watch = Apply(lambda x: sizes.append(x.nbytes) or x[:, :4].tanh())
    model = seeded(wide, watch, nn.Linear(4, 3))
    fedepo.train(model, pairs((500, 2)), rounds=1, backend="local")
    assert 2**17 < max(sizes) <= 2**18


class FailsBackward(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.large = bool(x.abs().max() > 1e3)
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        if context.large:
            raise OverflowError("too large")
        return gradient


def fails_forward(x):
    if x.abs().max() > 1e3:
        raise OverflowError("too large")
    return x


@pytest.mark.parametrize("function", [fails_forward, FailsBackward.apply])
@pytest.mark.parametrize("rows", [1, slice(None)], ids=["one row", "all rows"])
@pytest.mark.parametrize("steps", [1, 2])
def test_an_exception_names_the_client(function, rows, steps):
    data = pairs((10,) * 6)
    data[2][0][rows] = 1e6
    algorithm = fedepo.FedAvg(local_steps=steps)
    with pytest.raises(fedepo.ClientError, match='"client-2" raised OverflowError: too large'):
        fedepo.train(mlp(Apply(function)), data, algorithm=algorithm, rounds=1, backend="local")
