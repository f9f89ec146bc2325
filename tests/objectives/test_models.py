from pathlib import Path

import pytest
import torch
import torchvision
from numpy.testing import assert_array_equal
from safetensors.torch import load_file
from torch import nn

import fedepo
from fedepo.objectives.models import model_from_table

NETS = """
import random
import torch
from torch import nn

torch.manual_seed(1)

def fixed():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 6), nn.BatchNorm1d(6), nn.Linear(6, 10))

def sized(shape, outputs, width=2):
    pixels = shape[1] * shape[2]
    net = nn.Sequential(nn.Flatten(), nn.Linear(pixels, width), nn.Linear(width, outputs))
    nn.init.constant_(net[1].bias, random.random())
    return net

def lazy(outputs):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(outputs))

def squashed():
    return fixed().append(nn.Softmax(1))

def needy(depth):
    return fixed()

def wrong():
    return 3

def failing():
    raise KeyError("oops")

instance = fixed()
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "nets.py").write_text(NETS)
    file = tmp_path / "own.toml"
    file.write_text(
        'rounds = 2\ndata.source = "digits"\npartition = {kind = "iid", clients = 2}\n'
        'model.kind = "nets:fixed"\nengine.backend = "local"\n'
    )
    return file


def test_a_factorys_run_repeats_from_any_directory(scenario, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = fedepo.run("own.toml", "run", overrides={"model.kind": "nets:sized", "model.width": 3})
    monkeypatch.chdir(tmp_path.parent)
    saved = tmp_path / "run" / "scenario.toml"
    assert first.model[1].out_features == 3
    assert_array_equal(fedepo.run(saved).w, first.w)


def test_the_scenarios_seed_decides_a_factorys_weights(scenario):
    one, other = (fedepo.run(scenario, overrides={"seed": s, "rounds": 0}).w for s in (0, 1))
    assert (one != other).any()


def test_saved_buffers_load_into_a_new_module(scenario, tmp_path):
    result = fedepo.run(scenario, tmp_path / "run")
    module = model_from_table({"kind": "nets:fixed"}, tmp_path).build((1, 8, 8), 10).eval()
    module.load_state_dict(load_file(tmp_path / "run" / "model.safetensors"))
    images = torch.rand(3, 1, 8, 8)
    assert module[2].running_mean.abs().min() > 0
    assert torch.equal(module(images), result.model(images))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "nets:fixd"}, 'Did you mean "fixed"'),
        ({"kind": "nets:needy"}, "missing a required argument: 'depth'"),
        ({"kind": "nets:sized", "widht": 1}, "unexpected keyword argument 'widht'"),
        ({"kind": "nets:wrong"}, "returned int"),
        ({"kind": "nets:failing"}, "raised KeyError"),
        ({"kind": "nets:instance"}, "should name a function or a class"),
        ({"kind": "resnet18x"}, 'Did you mean "resnet18"'),
        ({"kind": "resnet18", "hidden": 3}, 'unknown key "model.hidden"'),
        ({"kind": "resnet18"}, "needs images with 1 or 3 channels"),
        ({"kind": ["mlp"]}, "unknown name"),
    ],
)
def test_refusals(table, message, scenario):
    with pytest.raises(fedepo.InputError, match=message):
        model_from_table(table, scenario.parent).build((2, 8, 8), 10)


def test_an_architecture_trains_on_small_grey_images_and_keeps_its_state_dict(scenario, tmp_path):
    name = "shufflenet_v2_x0_5"
    overrides = {"model.kind": name, "rounds": 1, "batch_size": 8}
    result = fedepo.run(scenario, tmp_path / "run", overrides=overrides)
    stock = torchvision.models.get_model(name, num_classes=10).eval()
    stock.load_state_dict(load_file(tmp_path / "run" / "model.safetensors"))
    images = torch.rand(2, 1, 8, 8)
    torch.testing.assert_close(stock(images.repeat(1, 3, 1, 1)), result.model(images))
    assert f'kind = "{name}"' in (tmp_path / "run" / "scenario.toml").read_text()


def test_images_too_small_for_an_architecture_are_enlarged():
    module = model_from_table({"kind": "squeezenet1_1"}, Path()).build((1, 8, 8), 4)
    assert module(torch.rand(2, 1, 8, 8)).shape == (2, 4)


@pytest.mark.parametrize(
    ("table", "parameters"),
    [
        ({}, 63 * 4 + 4),
        ({"kind": "mlp", "hidden": [5, 2]}, 64 * 5 + 6 * 2 + 3 * 4),
        ({"kind": "cnn", "channels": [2]}, 10 * 2 + (2 * 4 * 5 + 1) * 4),
    ],
)
def test_built_in_models_fit_the_samples(table, parameters):
    model = model_from_table(table, Path())
    module = model.build((1, 7, 9), 4)
    assert sum(each.numel() for each in module.parameters()) == parameters
    assert module(torch.rand((2, 63) if model.flat else (2, 1, 7, 9))).shape == (2, 4)


@pytest.mark.parametrize("kind", ["nets:fixed", "nets:lazy", "squeezenet1_1"])
def test_load_gives_back_a_model_from_elsewhere(scenario, tmp_path, kind):
    overrides = {"model.kind": kind, "rounds": 1, "algorithm.name": "fedavg"}
    overrides |= {"data.classes": None if kind == "nets:fixed" else [0, 1]}
    result = fedepo.run(scenario, tmp_path / "run", overrides=overrides)
    pixels = torch.arange(192.0).reshape(3, 1, 8, 8) % 17
    expected = result.model(pixels / 16).softmax(1).detach().numpy()
    assert fedepo.load(tmp_path / "run").probabilities(pixels) == pytest.approx(expected, abs=1e-6)


def test_load_fills_a_given_module_without_the_factory(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report._plots", lambda *_: [])
    result = fedepo.run(scenario, tmp_path / "run")
    (tmp_path / "nets.py").unlink()
    module = nn.Sequential(nn.Flatten(), nn.Linear(64, 6), nn.BatchNorm1d(6), nn.Linear(6, 10))
    trained = fedepo.load(tmp_path / "run", model=module)
    pixels = torch.arange(192.0).reshape(3, 1, 8, 8) % 17
    expected = result.model(pixels / 16).softmax(1).detach().numpy()
    assert trained.model is module
    assert trained.probabilities(pixels) == pytest.approx(expected, abs=1e-6)


def test_a_factory_that_ends_in_a_softmax_is_pointed_out(scenario):
    with pytest.warns(UserWarning, match="as from a softmax, but CrossEntropyLoss expects logits"):
        fedepo.run(scenario, overrides={"model.kind": "nets:squashed"})


@pytest.mark.parametrize("outputs", [1, 12])
def test_a_factory_must_have_one_output_per_class(scenario, outputs):
    with pytest.raises(fedepo.InputError, match=rf"shape \(7, {outputs}\), .* shape \(7, 10\)"):
        fedepo.run(scenario, overrides={"model.kind": "nets:sized", "model.outputs": outputs})
