"""No GPU is needed: `FakeGPU` keeps the tensors on the CPU, and records where they would go."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import fedepo
from fedepo.objectives.neural.batches import device
from fedepo.objectives.neural.batches.device import DeviceLoader
from fedepo.objectives.neural.batches.store import ArrayRows

GPU = torch.device("cuda")
X, Y = np.arange(30, dtype=np.float32).reshape(10, 3), np.arange(10)
BYTES = X.nbytes + Y.nbytes


class FakeGPU(TorchFunctionMode):
    def __init__(self, monkeypatch, *free):
        """`free` is what it reports of its 1,000 bytes, in turn; the last value stays."""
        super().__init__()
        self.places, self.uploads, self.full, free = {}, [], False, list(free)
        monkeypatch.setattr(
            torch.cuda, "mem_get_info", lambda _: (free.pop(0) if free[1:] else free[0], 1000)
        )

    def place(self, tensor):
        return self.places.get(tensor.untyped_storage().data_ptr(), ("host",))[0]

    def put(self, tensor, place):
        self.places[tensor.untyped_storage().data_ptr()] = place, tensor
        return tensor

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.empty and kwargs.pop("device", None) == GPU:
            if self.full:
                raise torch.OutOfMemoryError
            return self.put(func(*args, **kwargs), "gpu")
        if func is torch.empty and kwargs.pop("pin_memory", False):
            return self.put(func(*args, **kwargs), "pinned")
        if func is torch.Tensor.to and args[1:] == (GPU,):
            if self.place(args[0]) == "gpu":
                return args[0]
            self.uploads.append((self.place(args[0]), kwargs.get("non_blocking", False)))
            return self.put(args[0].clone(), "gpu")
        result = func(*args, **kwargs)
        if func is torch.Tensor.__getitem__ and self.place(args[0]) == "gpu":
            self.put(result, "gpu")
        return result


def uploads(gpu, data=None):
    """From where a slice and a batch of rows travel, and whether without blocking."""
    loader, data = DeviceLoader(GPU), data or ArrayRows({"x": X}, Y, np.array([0, 4, 10]))
    with gpu:
        for rows in (slice(2, 7), np.array([9, 0, 3])):
            batch = loader.take(data, rows)
            assert batch.inputs["x"].tolist() == X[rows].tolist()
            assert batch.targets.tolist() == Y[rows].tolist()
            assert {gpu.place(tensor) for tensor in batch.tensors} == {"gpu"}
    return gpu.uploads[::2]


PINNED, PLAIN = [("pinned", True), ("host", False)], [("host", False)] * 2


@pytest.mark.parametrize(
    ("free", "expected"),
    [([500 + BYTES], []), ([499 + BYTES], PINNED), ([1000, 499], PINNED)],
    ids=["fits", "would take over half", "another actor was quicker"],
)
def test_rows_stay_on_the_device_if_they_fit_and_are_else_pinned(monkeypatch, free, expected):
    monkeypatch.setattr("fedepo.objectives.neural.batches.store._CHUNK_BYTES", 60)
    assert uploads(FakeGPU(monkeypatch, *free)) == expected


def test_a_device_that_runs_out_after_all_gets_pinned_rows(monkeypatch):
    gpu = FakeGPU(monkeypatch, 1000)
    gpu.full = True
    assert uploads(gpu) == PINNED


def test_rows_that_fit_nowhere_or_may_change_are_sent_in_each_pass(monkeypatch):
    lazy = ArrayRows({"x": X}, Y, np.array([0, 10]))
    lazy.lazy = True
    assert uploads(FakeGPU(monkeypatch, 1000), lazy) == PLAIN
    monkeypatch.setattr(device, "_HOST_SHARE_TAKEN", 0)
    assert uploads(FakeGPU(monkeypatch, 0)) == PLAIN


def test_the_copy_is_dropped_with_its_rows(monkeypatch):
    loader, data = DeviceLoader(GPU), ArrayRows(X, Y, np.array([0, 10]))
    with FakeGPU(monkeypatch, 1000):
        loader.take(data, slice(0, 1))
    assert loader._kept
    del data
    assert not loader._kept


def test_the_loader_changes_no_result_even_if_the_model_writes_to_its_inputs(monkeypatch):
    model = torch.nn.Sequential(torch.nn.LeakyReLU(0.5, inplace=True), torch.nn.Linear(3, 2))
    clients = {"a": (X[:4] / 9 - 1, Y[:4] % 2), "b": (X[4:] / 9 - 2, Y[4:] % 2)}
    options = {"rounds": 4, "batch_size": 3, "sample_weight": {"a": Y[:4]}, "backend": "local"}
    plain = fedepo.train(model, clients, **options)
    loader = property(lambda _, one=DeviceLoader(GPU): one, lambda *_: None)  # noqa: B008
    forward = "fedepo.objectives.neural.gradients.forward.ChunkedForward._loader"
    monkeypatch.setattr(forward, loader, raising=False)
    with FakeGPU(monkeypatch, 1000) as gpu:
        assert fedepo.train(model, clients, **options).w.tolist() == plain.w.tolist()
    assert gpu.places and not gpu.uploads
