import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy

import fedepo
from fedepo import FedAvg, InputError, LocalWork, Problem, train
from fedepo.objectives.neural.model import mixed_precision
from fedepo.objectives.neural.model.flat import vector_of
from tests.objectives.neural.gradients.test_local_sgd import MODELS
from tests.objectives.neural.oracle import WHOLE, Apply, clients_of, mlp, pairs, seeded

DATA = [(x.float(), y) for x, y in pairs((20, 24, 28, 32))]
MIXED = {"precision": "bfloat16", "backend": "local"}


@pytest.fixture(autouse=True)
def capable_cpu(monkeypatch):
    monkeypatch.setattr(mixed_precision, "cpu_has_bfloat16", lambda: True)


def linear():
    return seeded(nn.Linear(5, 3)).float()


def plain_losses(model):
    return [cross_entropy(model(x), y).item() for x, y in DATA]


def test_a_training_pass_is_torchs_autocast_with_a_float32_loss():
    model, one = mlp().float(), np.arange(1)
    with torch.autocast("cpu", torch.bfloat16):
        outputs = model(DATA[0][0])
    loss = cross_entropy(outputs.float(), DATA[0][1])
    gradient = nn.utils.parameters_to_vector(torch.autograd.grad(loss, model.parameters()))
    assert abs(loss.item() - plain_losses(model)[0]) > 1e-5
    with clients_of(model, DATA).with_precision("bfloat16").open(1, "cpu") as worker:
        assert_allclose(worker.losses(vector_of(model), one, WHOLE), loss.item(), rtol=1e-6)
        assert_allclose(worker.weighted_gradient(np.ones(1)), gradient, atol=1e-6)


@pytest.mark.parametrize("l2", [0.0, 0.1])
@pytest.mark.parametrize("name", ["wide", "narrow", "pooled images", "convolution", "branching"])
def test_local_steps_differ_from_float32_by_bfloat16s_rounding(name, l2):
    model, ones = MODELS[name][0]().float(), np.ones(4)
    task = vector_of(model), np.arange(4), WHOLE._replace(batch_size=8), LocalWork(1e-3, 3)
    results = []
    for precision in (None, "bfloat16"):
        with clients_of(model, DATA, l2=l2).with_precision(precision).open(1, "cpu") as worker:
            results.append(worker.train(*task, ones, ones))
    full, mixed = results
    assert mixed.updates.dtype == np.float32
    assert 1e-4 < np.linalg.norm(mixed.updates - full.updates) / np.linalg.norm(full.updates) < 0.2
    assert_allclose(mixed.squared_norms, full.squared_norms, rtol=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"algorithm": FedAvg(0.1, local_steps=2)},
        {"groups": [np.arange(len(y)) % 2 for _, y in DATA]},
    ],
    ids=["default", "local steps", "groups"],
)
def test_figures_are_in_full_precision_and_claim_no_bound(options):
    result = train(linear(), DATA, l2=0.01, rounds=20, **MIXED, **options)
    penalty = 0.005 * float(np.square(vector_of(result.model)).sum())
    expected = np.array(plain_losses(result.model)) + penalty
    assert_allclose([each.train_loss for each in result.clients], expected, rtol=1e-6)
    worst = max(each.train_loss for each in result.groups or result.clients)
    assert result.history["worst_weighted_loss"][-1] == pytest.approx(worst, rel=1e-6)
    assert max(expected) < max(plain_losses(linear()))
    assert result.lower_bound is None
    assert result.model.weight.dtype == torch.float32


def test_generalize_and_comparisons_train_in_it(tmp_path):
    seen = set()
    model = mlp(Apply(lambda x: seen.add(x.dtype) or x)).float()
    train(model, DATA, generalize=True, rounds=2, **MIXED)
    assert torch.bfloat16 in seen
    seen.clear()
    overrides = {"rounds": 2, "engine.backend": "local", "precision": "bfloat16"}
    problem = Problem.from_torch(model, DATA)
    fedepo.compare(problem, algorithms=["epo-al-plus"], seeds=1, overrides=overrides, out=tmp_path)
    assert torch.bfloat16 in seen


def test_a_run_resumes_only_in_its_own_precision(tmp_path):
    train(linear(), DATA, rounds=2, out=tmp_path, **MIXED)
    with pytest.raises(InputError, match='precision was "bfloat16" and is now not set'):
        train(linear(), DATA, rounds=4, out=tmp_path, resume=True, backend="local")
    resumed = train(linear(), DATA, rounds=4, out=tmp_path, resume=True, **MIXED)
    assert np.array_equal(resumed.w, train(linear(), DATA, rounds=4, **MIXED).w)


def test_bad_uses_are_refused():
    with pytest.raises(InputError, match="needs a float32 model, but this one is float64"):
        train(mlp(), [lambda: DATA[0]], precision="bfloat16")
    with pytest.raises(InputError, match="should be \"bfloat16\", but is 'float16'"):
        fedepo.run("digits", overrides={"precision": "float16"})
    with pytest.raises(InputError, match="these clients are functions"):
        Problem.from_functions([lambda w: (w @ w, 2 * w)], [1.0]).updated(precision="bfloat16")


def test_a_model_that_fails_under_autocast_is_told_so():
    model = mlp(Apply(lambda x: x.clone().index_add_(0, torch.arange(len(x)), x.float()))).float()
    with pytest.raises(fedepo.RunError, match='as precision is "bfloat16"'):
        train(model, DATA, rounds=1, **MIXED)


def test_a_cpu_without_the_instructions_is_warned_of(monkeypatch):
    monkeypatch.setattr(mixed_precision, "cpu_has_bfloat16", lambda: False)
    with pytest.warns(UserWarning, match="this CPU has no instructions"):
        train(linear(), DATA, rounds=1, **MIXED)
