"""`load(model=…)` fills the user's module."""

import copy

import pytest
import torch
from torch import nn

import fedepo

X = torch.linspace(-2, 3, 48).reshape(12, 4).sin()
CLIENTS = [(X[:5], torch.arange(5) % 4), (2 * X[5:], torch.arange(7) % 4)]


def network(width=4):
    layers = nn.Linear(4, 4), nn.BatchNorm1d(4), nn.Linear(4, 4), nn.Linear(4, 4)
    model = nn.Sequential(*layers, nn.LazyLinear(4) if width is None else nn.Linear(4, width))
    model[0].requires_grad_(False)
    model[3].weight = model[2].weight
    return model


def all_tied():
    model = network()
    model[4].weight = model[2].weight
    return model


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fedepo.report.run_report._plots", lambda *_: [])
        out = tmp_path_factory.mktemp("run")
        return fedepo.train(network(), CLIENTS, rounds=3, backend="local", out=out)


@pytest.mark.parametrize("width", [4, None], ids=["plain", "lazy"])
def test_a_fresh_module_gets_frozen_and_tied_weights_and_statistics(result, width):
    module = network(width)
    assert fedepo.load(result.out, model=module).model is module
    assert torch.equal(module(X), result.model(X))
    assert module[3].weight is module[2].weight and not module[0].weight.requires_grad
    assert module[1].running_mean.any()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: network(5), r'"4.weight" has shape \(5, 4\), but \(4, 4\) .* 2 differences'),
        (lambda: network()[:4], 'it lacks "4.bias"'),
        (lambda: network().append(nn.PReLU()), 'the run has no "5.weight"'),
        (all_tied, 'it ties "4.weight" to "2.weight"'),
    ],
)
def test_another_module_is_refused_and_left_as_it_was(result, build, words):
    module = build()
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(fedepo.InputError, match=words):
        fedepo.load(result.out, model=module)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_class_is_no_module(result):
    with pytest.raises(fedepo.InputError, match="should be an instance"):
        fedepo.load(result.out, model=nn.Linear)


@pytest.mark.parametrize("method", ["encode", "predict", "probabilities"])
def test_rows_are_for_the_user_to_prepare(result, method):
    with pytest.raises(fedepo.InputError, match=r"call \.model"):
        getattr(fedepo.load(result.out, model=network()), method)(X)
