import pickle
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn.functional import cross_entropy
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import fedepo
from fedepo.objectives.neural import worker
from fedepo.objectives.neural.batches import loading
from fedepo.objectives.neural.batches.samples import Reader
from fedepo.objectives.neural.gradients import forward
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler
from tests.objectives.neural.oracle import assert_matches_autograd, clients_of, mlp, pairs


def rows_from(splits, dtype):
    return loading.rows_from(splits, Reader(dtype))


class Samples(Dataset):
    def __init__(self, x, y, transform=lambda x: x):
        self.x, self.y, self.transform = x, y, transform

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return self.transform(self.x[row]), int(self.y[row])


def nested_subset(x, y):
    backwards = Subset(TensorDataset(x.flip(0), y.flip(0)), range(len(x) - 1, -1, -1))
    return Subset(backwards, torch.arange(len(x)))


FORMS = {
    "arrays": lambda x, y: (x.numpy(), y.numpy()),
    "lists": lambda x, y: [x.tolist(), y.tolist()],
    "tensors in a graph": lambda x, y: (x.clone().requires_grad_(), y),
    "pandas": lambda x, y: (pd.DataFrame(x.numpy()).astype("Float64"), pd.Series(y.numpy())),
    "TensorDataset": TensorDataset,
    "Subset": nested_subset,
    "Dataset": Samples,
    "ConcatDataset": lambda x, y: ConcatDataset([Samples(x[:1], y[:1]), Samples(x[1:], y[1:])]),
    "tuples of rows": lambda x, y: (tuple(x), tuple(y)),
    "DataLoader": lambda x, y: DataLoader(Samples(x, y), 4, shuffle=True, drop_last=True),
    "subset sampler": lambda x, y: DataLoader(
        TensorDataset(torch.cat([-x, x]), y.repeat(2)),
        sampler=SubsetRandomSampler(range(len(x), 2 * len(x))),
    ),
    "batch sampler": lambda x, y: DataLoader(
        Samples(x.repeat(2, 1), y.repeat(2)), batch_sampler=[[row] for row in range(len(x))]
    ),
    "callable": lambda x, y: lambda: (x, y),
    "dicts": lambda x, y: [
        {"input": a, "id": "text", "label": b} for a, b in zip(x, y, strict=True)
    ],
    "dict of columns": lambda x, y: {"labels": y, "input": x},
    "samples with a tuple for an array": lambda x, y: Samples(x, y, lambda x: tuple(x.tolist())),
    "list of samples": lambda x, y: list(zip(x, y, strict=True)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("copied", [2**20, 0], ids=["copied", "left in place"])
def test_every_form_of_data_gives_the_same_losses(form, copied, monkeypatch):
    monkeypatch.setattr(loading, "_COPIED_BYTES", copied)
    data = pairs()
    clients = assert_matches_autograd(mlp(), data, cross_entropy, given=[form(*p) for p in data])
    assert clients.data["train"].in_place == bool(copied)


def test_floats_take_the_models_dtype_and_integers_keep_theirs():
    whole, real = np.ones((2, 3), np.int32), np.ones((2, 3))
    x, y = rows_from({"train": {"a": (whole, real)}}, "float32")["train"].take(slice(0, 2)).tensors
    assert (x.dtype, y.dtype) == (torch.int32, torch.float32)


def test_a_table_of_mixed_columns_becomes_floats():
    table = pd.DataFrame({"age": [30, 41], "smokes": [True, False], "dose": [0.5, 1.5]})
    x, _ = (
        rows_from({"train": {"a": (table, [0, 1])}}, "float32")["train"].take(slice(0, 2)).tensors
    )
    assert x.tolist() == [[30, 1, 0.5], [41, 0, 1.5]]


@pytest.mark.parametrize("sampler", [lambda: torch.rand(()), random.random, np.random.rand])
def test_augmentation_is_fresh_each_round_and_repeatable(sampler):
    model = mlp()
    clients = clients_of(model, [Samples(x, y, lambda x: x + sampler()) for x, y in pairs()])

    def losses(members, round):
        with clients.subset(np.array(members)).open(1, "cpu") as opened:
            return opened.losses(vector_of(model), np.arange(len(members)), Sampler(0, round, None))

    assert clients.noisy
    assert losses([0, 3], round=1)[1] == losses([3], round=1) != losses([3], round=2)


def test_a_large_dataset_is_read_a_chunk_at_a_time(monkeypatch):
    class Generated(Dataset):
        def __len__(self):
            return 10**6

        def __getitem__(self, row):
            return np.full(5000, row % 3 - 1.0), row % 3

    monkeypatch.setattr(forward, "_FUSED_BYTES", 2**20)
    monkeypatch.setattr(worker, "_GRAPH_BYTES", 2**21)
    model = torch.nn.Linear(5000, 3).double()
    monkeypatch.setattr(loading, "_COPIED_BYTES", 2**20)
    data = [Subset(Generated(), range(start, start + 600)) for start in (0, 600)]  # 48 MB
    fedepo.train(mlp(), pairs(), rounds=1, backend="local")  # imports are not to be traced
    tracemalloc.start()
    try:
        result = fedepo.train(model, data, algorithm=fedepo.FedAvg(1e-5), rounds=1, backend="local")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    x = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)[:, None].expand(3, 5000)
    assert_allclose(result.losses, cross_entropy(result.model(x), torch.arange(3)).item())
    assert peak < 8e6


def test_an_actor_gets_only_its_own_rows_of_a_shared_tensor(monkeypatch):
    monkeypatch.setattr(loading, "_COPIED_BYTES", 0)
    shared = TensorDataset(*pairs((10_000,))[0])
    rows = rows_from({"train": {"a": Subset(shared, [5, 7]), "b": shared}}, "float64")["train"]
    own = rows.subset(np.array([0]))
    assert len(pickle.dumps(own)) < 2000
    assert torch.equal(own.take(slice(0, 2)).inputs, shared.tensors[0][[5, 7]])


@pytest.mark.parametrize(
    ("cut", "dtype", "shared"),
    [
        (lambda x: x.split([3, 5, 4]), "float32", True),
        (lambda x: x.split([3, 5, 4]), "float64", False),
        (lambda x: x.split([3, 5, 4])[::-1], "float32", False),
        (lambda x: x.split([3, 5, 4])[::2], "float32", False),
        (lambda x: x[:, :1].split(6), "float32", False),
    ],
    ids=["end to end", "another dtype", "another order", "a gap", "some columns"],
)
def test_only_neighbouring_slices_of_one_tensor_need_no_copy(cut, dtype, shared, monkeypatch):
    monkeypatch.setattr(loading, "_SHARED_BYTES", 0)
    parts = cut(x := torch.arange(24.0).view(12, 2))
    given = {str(k): (part, torch.zeros(len(part))) for k, part in enumerate(parts)}
    rows = rows_from({"train": given}, dtype)["train"]
    assert rows.x.dtype == dtype
    assert rows.x.tolist() == torch.cat(parts).tolist()
    assert np.shares_memory(rows.x, x.numpy()) == shared


def test_a_failing_dataset_names_its_client():
    x, y = pairs((9,))[0]
    with pytest.raises(fedepo.ClientError, match='client "b" raised IndexError'):
        rows_from({"train": {"a": (x, y), "b": Samples(x, y[:4])}}, "float64")["train"]


X, Y = np.ones((2, 2)), np.ones(2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X[:0], Y[:0]), "has no rows"),
        ((X, Y[:1]), r"x has shape \(2, 2\) and y has shape \(1,\)"),
        ((X[:, :1], Y), r"an input has shape \(1,\), but \(2,\)"),
        ((X, ["yes", "no"]), "y should hold real numbers"),
        (([[1], [1, 2]], Y), "not an array with rows of one shape"),
        ((pd.DataFrame({"u": Y, "v": ["a", "b"]}), Y), 'column "v"'),
        ((pd.DataFrame({"v": Y, "u": Y}), Y), "same columns in the same order"),
        (DataLoader([1], batch_size=None), "over whole batches"),
        (DataLoader([1], sampler=WeightedRandomSampler([1], 1)), "as sample_weight"),
        ({"text": ["a"], "labels": [0]}, "Tokenise text first"),
        (({"u": X}, Y), r"an input has shape .*'u'"),
        (X, "is a ndarray, but should be a pair"),
        (TensorDataset(torch.ones(2)), r"should be a pair \(input, target\)"),
        (Subset(TensorDataset(torch.ones(2, 2), torch.ones(2)), [2]), "index beyond"),
        ([(np.ones(2), 0), (np.ones(3), 0)], "samples differ in shape"),
    ],
)
def test_refusals_name_the_client(data, message):
    with pytest.raises(fedepo.InputError, match=f'client "b".*{message}'):
        rows_from({"train": {"a": (pd.DataFrame({"u": Y, "v": Y}), Y), "b": data}}, "float32")[
            "train"
        ]
