import copy
from itertools import islice

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from fedepo import FedAvg, LocalWork, RunError, train
from fedepo.objectives.neural.gradients import forward, local_sgd, low_rank
from fedepo.objectives.neural.gradients.layerwise import Layerwise
from fedepo.objectives.neural.gradients.vmap import Vmap
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler
from tests.objectives.neural.oracle import (
    Apply,
    clients_of,
    loss_and_gradient,
    mlp,
    pairs,
    seeded,
    trained,
)

SIZES = (1, 3, 4, 5, 5, 6, 7, 7, 8, 30)
LOSS = nn.CrossEntropyLoss(torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64))


def wide(*first, **options):
    return seeded(
        *first, nn.Linear(5, 110, **options), nn.ReLU(inplace=True),
        nn.Sequential(nn.Linear(110, 110), nn.Tanh()), nn.Linear(110, 3),
    )  # fmt: skip


def tied():
    model = wide(nn.Linear(5, 5), nn.Linear(5, 5))
    model[1].weight = model[0].weight
    return model


def reused():
    layer = nn.Linear(5, 5)
    return wide(layer, nn.Tanh(), layer)


def sequence():
    return seeded(nn.Unflatten(1, (1, 5)), wide(), nn.Flatten())


def transposed():
    swap = Apply(lambda x: x.transpose(0, 1))
    return seeded(
        nn.Unflatten(1, (5, 1)), swap, nn.Linear(1, 2), swap, nn.Flatten(), nn.Linear(10, 3)
    )


def convolution():
    return seeded(nn.Unflatten(1, (1, 5)), nn.Conv1d(1, 2, 3), nn.Flatten(), nn.Linear(6, 3))


def images(*middle, **options):
    return seeded(
        nn.Linear(5, 32), nn.Unflatten(1, (2, 4, 4)), nn.Conv2d(2, 4, 3, padding=1, **options),
        *middle, nn.Conv2d(4, 3, 2, stride=2), nn.AdaptiveAvgPool2d(1), nn.Flatten(),
    )  # fmt: skip


def embedding():
    table = nn.Embedding(4, 2, padding_idx=0, sparse=True)
    return seeded(Apply(lambda x: x.long() % 4), table, nn.Flatten(), nn.Linear(10, 3))


MODELS = {
    "wide": (wide, Layerwise),
    "no bias": (lambda: wide(bias=False), Layerwise),
    "frozen layer": (lambda: wide(nn.Linear(5, 5).requires_grad_(False)), Layerwise),
    "narrow": (mlp, Layerwise),
    "narrow, no bias": (
        lambda: seeded(nn.Linear(5, 2, False), nn.ReLU(True), nn.Linear(2, 3)),
        Layerwise,
    ),
    "tied": (tied, Vmap),
    "a layer used twice": (reused, None),
    "linear on a sequence": (sequence, Layerwise),
    "convolution": (convolution, Vmap),
    "pooled images": (lambda: images(nn.ReLU(True), nn.MaxPool2d(2)), Layerwise),
    "mixed channels": (lambda: images(nn.Softmax(1), groups=2, bias=False), Layerwise),
    "reflected images": (lambda: images(padding_mode="reflect"), Vmap),
    "rows on another axis": (transposed, Vmap),
    "a layer without a gradient": (lambda: mlp(Apply(torch.Tensor.detach)), Layerwise),
    "embedding": (embedding, None),
    "branching": (
        lambda: convolution().append(Apply(lambda x: x if x.isfinite().all() else -x)),
        None,
    ),
}
WORKS = {
    "steps": (LocalWork(0.05, steps=3), 4, 0.0),
    "all options": (LocalWork(0.05, steps=3, slope=lambda v: 1 / (1 + v), peek=2), 4, 0.3),
    "epochs": (LocalWork(0.05, epochs=2), 4, 0.3),
    "full batch": (LocalWork(0.05, steps=2), None, 0.0),
}


def plain_sgd(model, x, y, batches, work, steps, preference, l2):
    local, updates, losses = copy.deepcopy(model), [], []
    for batch in islice(batches, steps):
        rows = slice(None) if batch is None else batch
        loss, gradient = loss_and_gradient(local, x[rows], y[rows], LOSS, l2)
        rate = work.step_size * preference * (work.slope(preference * loss) if work.slope else 1)
        w = torch.tensor(vector_of(local) - rate * gradient)
        nn.utils.vector_to_parameters(w, trained(local))
        updates.append(vector_of(model) - w.numpy())
        losses.append(loss)
    return np.concatenate([updates[-1], updates[work.peek - 1] if work.peek else []]), losses[0]


def assert_matches_plain_sgd(model, sizes, work, batch_size, l2):
    data, sampler = pairs(sizes), Sampler(1, 2, batch_size)
    members = np.delete(np.arange(len(data)), 1)
    preference, weights = np.linspace(0.5, 1, len(members)), np.linspace(-1, 2, len(members))
    expected = [
        plain_sgd(model, *data[k], sampler.batches(k, sizes[k]), work,
                  work.step_count(sizes[k], batch_size), r, l2)
        for k, r in zip(members, preference, strict=True)
    ]  # fmt: skip
    updates, losses = map(np.array, zip(*expected, strict=True))
    w = vector_of(model)
    with clients_of(model, data, LOSS, l2).open(1, "cpu") as worker:
        for given, wanted in ((None, updates), (weights, weights @ updates)):
            result = worker.train(w, members, sampler, work, preference, given)
            assert_allclose(result.updates, wanted, atol=1e-10)
            assert_allclose(result.squared_norms, (updates[:, : len(w)] ** 2).sum(1), rtol=1e-9)
            assert_allclose(result.losses, losses, rtol=1e-10)


@pytest.fixture
def finished_stacks(monkeypatch):
    """The kind and size of each stack of clients that stepped together."""
    finished, together = [], local_sgd.LocalSGD._together

    def spy(self, kind, task, *rest):
        result = together(self, kind, task, *rest)
        finished.append((kind, len(task.members)))
        return result

    monkeypatch.setattr(local_sgd.LocalSGD, "_together", spy)
    return finished


@pytest.mark.parametrize("work", WORKS.values(), ids=WORKS)
@pytest.mark.parametrize(("make", "kind"), MODELS.values(), ids=MODELS)
def test_local_steps_match_plain_sgd(make, kind, work, finished_stacks):
    assert_matches_plain_sgd(make(), SIZES, *work)
    assert {used for used, _ in finished_stacks} == {kind} - {None}


@pytest.mark.parametrize("name", ["wide", "narrow", "convolution"])
def test_float32_models_step_in_stacks_too(name, finished_stacks):
    make, kind = MODELS[name]
    algorithm = FedAvg(local_steps=2)
    train(make().float(), pairs((4,) * 6), algorithm=algorithm, rounds=1, backend="local")
    assert finished_stacks == [(kind, 6)]


@pytest.mark.parametrize("work", WORKS.values(), ids=WORKS)
@pytest.mark.parametrize("factors", [0, 1000], ids=["copies", "low rank"])
def test_either_form_of_a_linear_layer_matches_plain_sgd(factors, work, monkeypatch):
    monkeypatch.setattr(low_rank, "_MOST_FACTORS_PER_WEIGHT", factors)
    assert_matches_plain_sgd(mlp(nn.Tanh(), nn.Linear(4, 4, bias=False)), SIZES, *work)


@pytest.mark.parametrize("name", ["wide", "pooled images", "convolution"])
def test_clients_with_unequal_numbers_of_steps_share_a_stack(name, finished_stacks):
    make, kind = MODELS[name]
    work = LocalWork(0.01, epochs=1, slope=lambda v: 1 / v)
    assert_matches_plain_sgd(make(), (32, 9, 17, 27, 22), work, 4, 0.3)  # 8, 5, 7 and 6 steps
    assert finished_stacks == [(kind, 4)] * 2


def test_batch_norm_steps_client_by_client():
    assert_matches_plain_sgd(mlp(nn.BatchNorm1d(4)), (4, 8, 8, 12, 12), *WORKS["all options"])


def test_a_batch_larger_than_a_chunk(monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    assert_matches_plain_sgd(mlp(), (30, 2, 21), *WORKS["full batch"])


def test_stacks_are_bounded_by_memory(monkeypatch, finished_stacks):
    monkeypatch.setattr(local_sgd, "_STACK_BYTES", 10_000)
    assert_matches_plain_sgd(mlp(), (4,) * 31, *WORKS["steps"])
    sizes = [size for _, size in finished_stacks]
    assert sum(sizes) == 2 * 30
    assert max(sizes) * 2 * vector_of(mlp()).nbytes <= 10_000


def test_a_fault_in_a_strategy_is_reported_and_not_worked_around(monkeypatch):
    monkeypatch.setattr(Layerwise, "updates", lambda *_: 1 / 0)
    with pytest.raises(RunError, match="local SGD by Layerwise failed: ZeroDivisionError"):
        train(mlp(), pairs((4,) * 6), algorithm=FedAvg(local_steps=2), rounds=1, backend="local")


def test_the_choice_is_logged(caplog):
    with caplog.at_level("INFO", "fedepo"):
        algorithm = FedAvg(local_steps=2)
        train(convolution(), pairs((4,) * 6), algorithm=algorithm, rounds=2, backend="local")
    assert caplog.messages == ["local SGD runs by Vmap, else a loop"]
