"""Above 2²⁰ parameters the default algorithm works in float32, and the engine spares copies."""

import gc
import tracemalloc
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import fedepo
from fedepo.algorithms.plus.lbfgs import Curvature
from fedepo.engine.distributed.placement import Node, place
from fedepo.engine.job import Engine

MODEL_BYTES = 4 * 1025 * 1024
FORMS = pytest.mark.parametrize("batch_size", [None, 2], ids=["exact", "batches"])


@dataclass(frozen=True, kw_only=True)
class InFloat64(fedepo.EPOALPlus):
    def step(self, state, clients):
        clients.losses(state.w)
        gradient = clients.weighted_gradient(clients.preference)
        assert state.w.dtype == gradient.dtype == np.float64
        return super().step(state, clients)


def model_and_clients(outputs=1024):
    torch.manual_seed(0)
    clients = [(torch.randn(4, 1024), torch.randn(4, outputs)) for _ in range(3)]
    return torch.nn.Linear(1024, outputs), clients


def train(rounds=4, backend="local", **options):
    return fedepo.train(*model_and_clients(), rounds=rounds, backend=backend, threads=1, **options)


@FORMS
def test_float32_follows_the_float64_that_a_users_rule_is_given(batch_size):
    single, double = (
        train(batch_size=batch_size, algorithm=rule) for rule in (fedepo.EPOALPlus(), InFloat64())
    )
    assert single.w.dtype == np.float64
    assert_allclose(single.losses, double.losses, rtol=1e-3)
    assert_allclose(single.w, double.w, atol=1e-5)


@pytest.mark.parametrize(("batch_size", "kept"), [(None, 6 + 2 * 5), (2, 2 * 5)])
def test_a_round_and_its_checkpoint_add_few_vectors_to_those_kept(
    batch_size, kept, tmp_path, monkeypatch
):
    """Five pairs beside the state; or the state, and the last one that was evaluated."""
    monkeypatch.setattr("fedepo.engine.backend.STRETCH", 0)  # as when rounds are slow
    train(rounds=0, out=tmp_path / "imports")
    gc.disable()
    tracemalloc.start()
    try:
        train(
            rounds=8,
            evaluate_every=3,
            batch_size=batch_size,
            out=tmp_path / "run",
            checkpoint_seconds=1e-9,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak < (kept + 10) * MODEL_BYTES


@FORMS
def test_a_resumed_run_equals_an_uninterrupted_one(batch_size, tmp_path):
    train(rounds=2, batch_size=batch_size, out=tmp_path)
    resumed = train(batch_size=batch_size, out=tmp_path, resume=True)
    assert_array_equal(resumed.w, train(batch_size=batch_size).w)


def test_ray_goes_on_from_a_checkpoint_as_the_local_back_end_does(tmp_path):
    train(rounds=2, out=tmp_path)
    assert_allclose(
        train(backend="ray", actors=1, out=tmp_path, resume=True).w, train().w, atol=1e-6
    )


def test_the_pairs_keep_to_512_mib():
    step, curvature = np.ones(23_000_000, np.float32), Curvature()
    for _ in range(3):  # these would take 526 MiB
        curvature = curvature.learn(step, step)
    assert len(curvature.steps) == 2


@pytest.mark.parametrize(("outputs", "actors"), [(1023, 3), (1024, 2)])
def test_a_large_model_is_copied_once_a_core_however_few_the_clients(outputs, actors):
    clients = fedepo.Problem.from_torch(*model_and_clients(outputs)).clients
    assert len(place(clients, Engine(), [Node("", 2, 1e11, 0)]).members) == actors


def test_a_run_that_cannot_fit_is_refused_and_leaves_no_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10 * MODEL_BYTES))
    with pytest.raises(fedepo.InputError, match=r'1,049,600 parameters needs at least.*"local"'):
        train(backend="ray", out=tmp_path)
    assert not list(tmp_path.glob("*.safetensors"))
