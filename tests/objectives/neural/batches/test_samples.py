"""Nested samples, tables, padding by batch and weights give the losses of plain torch."""

from collections import namedtuple
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from sklearn import metrics as sk
from sklearn.linear_model import Ridge
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, StackDataset, TensorDataset, default_collate

import fedepo
from fedepo.objectives.neural.batches import loading
from fedepo.objectives.neural.gradients import forward
from tests.objectives.neural.oracle import Apply, mlp, pairs, seeded

DATA = pairs((1, 6, 7, 8, 20))
Scores = namedtuple("Scores", "hidden logits")


def train(model, clients, loss=None, **options):
    return fedepo.train(model, clients, loss, **{"backend": "local", "rounds": 2} | options)


def losses(result):
    return [client.train_loss for client in result.clients]


class TwoTowers(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = mlp()

    def forward(self, left, right):
        right = right["deep"] if isinstance(right, dict) else right
        return self.inner(torch.cat([left, right], 1))


def samples(*columns, **named):
    return list(StackDataset(*columns, **named))


NESTS = {
    "(a, b, y)": TensorDataset,
    "((a, b), y)": lambda a, b, y: samples(StackDataset(a, b), y),
    "({…}, y)": lambda a, b, y: samples(StackDataset(right=b, left=a), y),
    "labels": lambda a, b, y: samples(left=a, right=StackDataset(deep=b), labels=y),
    "columns": lambda a, b, y: ((a.numpy(), pd.DataFrame(b.numpy())), y),
    "keys in any order": lambda a, b, y: (dict([("left", a), ("right", b)][:: (-1) ** len(y)]), y),
    "collated": lambda a, b, y: DataLoader(
        samples(StackDataset(a, b), y), collate_fn=lambda batch: default_collate(batch)
    ),
}


@pytest.mark.parametrize("nest", NESTS.values(), ids=NESTS)
@pytest.mark.parametrize("copied", [2**20, 0], ids=["copied", "left in place"])
def test_nested_inputs_train_as_the_joined_ones(nest, copied, monkeypatch):
    monkeypatch.setattr(loading, "_COPIED_BYTES", copied)
    options = {"algorithm": fedepo.FedAvg(0.1, local_steps=2), "batch_size": 6}
    nested = train(TwoTowers(), [nest(x[:, :2], x[:, 2:], y) for x, y in DATA], **options)
    assert nested.w == approx(train(mlp(), DATA, **options).w)


def test_a_linear_model_on_keywords_has_its_bound():
    model, data = nn.Linear(5, 3), [{"input": x, "labels": y} for x, y in DATA]
    named, plain = (train(model, each, l2=0.1, rounds=30) for each in (data, DATA))
    assert named.lower_bound == approx(plain.lower_bound) and plain.lower_bound > 0


@pytest.mark.parametrize("kind", [Scores, SimpleNamespace])
@pytest.mark.parametrize(
    "loss", [None, lambda o, y: F.cross_entropy(o, y), lambda o, y: F.cross_entropy(o.logits, y)]
)
def test_an_output_stands_for_its_logits(kind, loss):
    options = {"algorithm": fedepo.FedAvg(0.1, local_steps=2)}
    result = train(seeded(mlp(), Apply(lambda x: kind(hidden=-x, logits=x))), DATA, loss, **options)
    for client, plain in zip(result.clients, train(mlp(), DATA, **options).clients, strict=True):
        assert client.metrics["train"] == approx(plain.metrics["train"])


@pytest.mark.parametrize("nest", [tuple, lambda parts: dict(enumerate(parts))])
def test_a_callable_loss_takes_nested_targets(nest):
    def loss(outputs, y):
        return (F.cross_entropy(outputs, y[0], reduction="none") * y[1]).sum()

    data = [(x, nest([y, x[:, 0].abs()])) for x, y in DATA]
    result = train(mlp(), data, loss)
    assert losses(result) == approx([loss(result.model(x), y).item() / len(x) for x, y in data])


def test_a_tuple_that_the_loss_cannot_take_is_one_array():
    data = [[(row, (row[0], row[1], row[2])) for row in x] for x, _ in DATA]
    result = train(mlp(), data)
    assert losses(result) == approx([F.mse_loss(result.model(x), x[:, :3]).item() for x, _ in DATA])


@pytest.mark.parametrize("dtype", [bool, "uint8", "boolean"])
@pytest.mark.parametrize("change", [lambda x: x, lambda x: x.assign(n=2).to_numpy(object)])
def test_indicator_columns_become_floats(dtype, change):
    table = pd.get_dummies(pd.Series(list("abcabca")), dtype=dtype)
    x, y = change(table), np.arange(7.0)
    result = train(nn.Linear(x.shape[1], 1), [(x, y)])
    predicted = result.model(torch.tensor(np.asarray(x, "float32"))).detach()
    assert losses(result) == approx([sk.mean_squared_error(y, predicted)])


def test_a_table_of_indices_stays_one():
    assert train(nn.EmbeddingBag(4, 2), [(pd.DataFrame([[0, 3], [1, 2]]), [0, 1])]).rounds == 2


def sentences(count):
    words = [torch.arange(row, 2 * row + 1) % 5 for row in range(count)]
    return words, [each % 3 for each in words]


def padded(batch):
    words, tags = zip(*batch, strict=True)
    return pad_sequence(words, True), pad_sequence(tags, True, -100)


@pytest.mark.parametrize("form", [lambda pair: pair, lambda pair: samples(*pair)])
def test_padding_by_batch_gives_the_mean_over_real_tokens(form, monkeypatch):
    model, data = seeded(nn.Embedding(5, 3), Apply(lambda x: x.mT)), [sentences(2), sentences(13)]
    whole = train(model, [padded(samples(*each)) for each in [sentences(13)]], rounds=0)
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    monkeypatch.setattr(forward, "_MIXED_BYTES", 1)
    options = {"collate_fn": padded, "algorithm": fedepo.FedAvg(0.5), "rounds": 1}
    assert train(model, [form(data[1])], **options | {"rounds": 0}).losses == approx(whole.losses)
    result = train(model, list(map(form, data)), **options)
    for client, (words, tags) in zip(result.clients, data, strict=True):
        scores, y = result.model[0](torch.cat(words)).detach(), torch.cat(tags)
        assert client.train_loss == approx(F.cross_entropy(scores, y).item())
        assert client.train_accuracy == approx(sk.accuracy_score(y, scores.argmax(1)))


def test_a_collated_batch_keeps_its_rows_first():
    def time_first(batch):
        return tuple(each.T for each in padded(batch))

    with pytest.raises(fedepo.InputError, match="batch_first=True"):
        train(nn.Embedding(5, 3), [sentences(9)], collate_fn=time_first)


@pytest.mark.parametrize(
    "loss",
    [
        None,
        nn.CrossEntropyLoss(torch.tensor([1.0, 4, 2])),
        lambda o, y: F.cross_entropy(o, y, reduction="none"),
    ],
)
def test_a_weight_counts_as_repeating_the_row(loss):
    counts = [1 + torch.arange(len(y)) % 3 for _, y in DATA]
    repeated = [
        (x.repeat_interleave(n, 0), y.repeat_interleave(n))
        for (x, y), n in zip(DATA, counts, strict=True)
    ]
    for algorithm in (fedepo.AFL(0.1), fedepo.DRFA(0.1, local_steps=2)):
        result = train(mlp(), DATA, loss, sample_weight=counts, algorithm=algorithm, test=DATA)
        plain = train(mlp(), repeated, loss, algorithm=algorithm, test=DATA)
        assert losses(result) == approx(losses(plain))
        assert result.clients[-1].test_loss == approx(plain.clients[-1].test_loss)


def test_weighted_ridge_regression_is_scikit_learns():
    x, y = (each.numpy() for each in pairs((30,), classes=0)[0])
    weights = pd.Series(np.arange(30.0), index=np.arange(30) + 5)
    clients = {"a": (pd.DataFrame(x, weights.index), y)}
    model, options = nn.Linear(5, 1, bias=False).double(), {"sample_weight": {"a": weights[::-1]}}
    result = train(model, clients, l2=0.2, rounds=100, **options)
    ridge = Ridge(0.1 * weights.sum(), fit_intercept=False).fit(x, y, weights)
    assert result.w == approx(ridge.coef_, abs=1e-3)
    assert result.lower_bound == approx(result.worst_weighted_loss, rel=1e-4)
    assert train(model, clients, generalize=True, **options).selection is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": {"client-1": [1, 2]}}, r'"client-1" has shape \(2,\).* 6 rows'),
        ({"sample_weight": {"client-0": [-1]}}, "at least 0"),
        ({"sample_weight": np.ones(42)}, "a dict by client"),
        (
            {"sample_weight": {"client-0": [1]}, "loss": lambda o, y: F.cross_entropy(o, y)},
            "one loss per row",
        ),
        ({"collate_fn": "pad"}, "collate_fn should be a callable"),
        ({"clients": [{"input": DATA[1][0], "y": DATA[1][1]}]}, 'no "labels" or "label"'),
        ({"loss": "model", "clients": [{"input": DATA[1][0]}]}, r"has no `\.loss`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fedepo.InputError, match=message):
        train(**{"model": mlp(), "clients": DATA} | options)


def test_one_long_row_sets_the_size_of_the_chunks(monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 2**20)
    largest = []

    def pooled(x):
        largest.append(x.nbytes)
        return x.tanh().mean(1)

    def collate(samples):
        x, y = zip(*samples, strict=True)
        return pad_sequence(x, batch_first=True), torch.tensor(y)

    short, long = (torch.ones(2, 4), 0), (torch.ones(500, 4), 1)
    model = nn.Sequential(nn.Linear(4, 32), Apply(pooled), nn.Linear(32, 2))
    train(model, [[short] * 50, [short] * 30 + [long] + [short] * 9], collate_fn=collate)
    assert 500 * 32 * 4 <= max(largest) <= 2**20


def test_a_chunk_may_be_as_large_as_the_weights(monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    sizes = []
    spy = Apply(lambda x: sizes.append(len(x)) or x)
    model = nn.Sequential(nn.Linear(200, 200).requires_grad_(False), spy, nn.Linear(200, 1))
    train(model, [(torch.ones(30, 200), torch.ones(30))])
    assert max(sizes) == 30
