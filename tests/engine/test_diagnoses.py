"""Each diagnosis is made where it applies, and not on the nearest sound data."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import ConcatDataset, TensorDataset

import fedepo
from fedepo import FairClassifier, FairRegressor


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(1)


def train(model, clients, loss=None, **options):
    return fedepo.train(model, clients, loss, **{"backend": "local", "rounds": 40} | options)


def found(result):
    assert all(each.message in result.message for each in result.diagnoses)
    return {each.kind: each.message for each in result.diagnoses}


def classified(rows, slope=2.0, offset=0.0):
    x = torch.randn(rows, 3)
    return x, torch.bernoulli(torch.sigmoid(slope * x[:, 0] + offset)).long()


def measured(rows, slope=1.0, offset=0.0):
    x = torch.randn(rows, 3)
    return x, slope * x[:, 0] + offset + torch.randn(rows)


def two(draw, rows=300, **settings):
    return {"a": draw(rows, **settings), "b": draw(rows, **settings)}


TASKS = {
    "softmax": (classified, 2, None),
    "one logit": (classified, 1, "bce-with-logits"),
    "own loss": (classified, 2, lambda out, y: functional.cross_entropy(out, y)),
    "squared": (measured, 1, None),
    "absolute": (measured, 1, "l1"),
}


@pytest.mark.parametrize("task", TASKS)
def test_labels_that_are_noise_are_told_from_a_weak_signal(task):
    draw, outputs, loss = TASKS[task]
    noise = train(nn.Linear(3, outputs), two(draw, slope=0.0), loss)
    assert "no-better-than-constant" in found(noise)
    assert ", but the returned model is no better than a constant." in noise.message
    weak = train(nn.Linear(3, outputs), two(draw, slope=0.6), loss, test=two(draw, 20, slope=0.6))
    assert not found(weak)


def test_clients_that_contradict_each_other_end_at_a_coins_loss():
    x, y = classified(50)
    told = found(train(nn.Linear(3, 2), {"a": (x, y), "b": (x, 1 - y)}))
    assert f"shares gives {math.log(2):.4g}" in told["no-better-than-constant"]


def test_memorised_noise_shows_on_the_test_rows():
    model = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 1))
    result = train(model, two(measured, 20, slope=0), test=two(measured, 50, slope=0), rounds=80)
    assert "on the test rows" in found(result)["no-better-than-constant"]


def test_a_level_that_l2_keeps_the_model_from_is_named_as_the_cause():
    clients = two(measured, 2000, slope=5.0, offset=30.0)
    assert (
        "another level" in found(train(nn.Linear(3, 1), clients, l2=2))["no-better-than-constant"]
    )


def test_a_model_that_gives_up_the_mean_for_its_worst_client_is_not_a_constant():
    clients = {"many": measured(2000), "few": measured(100, offset=8.0)}
    result = train(nn.Linear(3, 1), clients)
    assert result.losses[0] > torch.cat([y for _, y in clients.values()]).var()
    assert not found(result)


def test_a_rare_class_is_named_unless_it_is_predicted():
    clients = two(classified, 1000, slope=0.6, offset=-3.5)
    share = torch.cat([y for _, y in clients.values()]).double().mean()
    told = found(train(nn.Linear(3, 2), clients))
    assert f'class "1", which is {100 * share:.2g} %' in told["class-never-predicted"]
    weighted = nn.CrossEntropyLoss(torch.tensor([1.0, 30.0]))
    assert not found(train(nn.Linear(3, 2), clients, weighted))


def test_one_of_several_labels_may_never_be_predicted():
    x, y = classified(600)
    labels = torch.stack([y, torch.rand(600) < 0.2], 1).float()
    told = found(train(nn.Linear(3, 2), {"a": (x, labels)}, "bce-with-logits"))
    assert 'label "1"' in told["class-never-predicted"]


@pytest.mark.parametrize(("draw", "outputs", "slope"), [(classified, 2, -9), (measured, 1, -2)])
def test_a_tiny_client_is_named_until_shrinkage_takes_its_weight(draw, outputs, slope):
    x, y = draw(3, slope=slope)
    clients = two(draw) | {"islet": (x.repeat(2, 1), torch.cat([y, 1 - y]))}
    told = found(train(nn.Linear(3, outputs), clients))
    assert 'Only 6 of the 606 training rows, those of "islet"' in told["tiny-client"]
    assert not found(train(nn.Linear(3, outputs), clients, shrinkage=100))


def test_clients_that_are_all_small_are_not_tiny():
    assert not found(train(nn.Linear(3, 2), [classified(12, slope=5) for _ in range(6)], l2=0.01))


def test_a_class_that_only_held_out_rows_have_is_found_in_any_dataset():
    x, y = classified(20)
    y[:5] = 2
    lazy = ConcatDataset([TensorDataset(x, y)])
    for split in ("test", "validation"):
        told = found(train(nn.Linear(3, 3), two(classified), **{split: {"b": lazy}}))
        assert f'class "2", which is 25 % of the {split} labels' in told["unseen-labels"]


@pytest.mark.parametrize("change", [lambda y: y + 100, lambda y: y * 1000, lambda y: y / 1000])
def test_test_labels_in_another_unit_are_unseen(change):
    x, y = measured(30)
    assert "unseen-labels" in found(
        train(nn.Linear(3, 1), two(measured), test={"a": (x, change(y))})
    )


def test_a_client_may_be_tested_alone_at_a_level_of_its_own():
    clients = {"low": measured(2000), "high": measured(50, offset=50.0)}
    result = train(nn.Linear(3, 1), clients, test={"high": measured(30, offset=50.0)})
    assert "unseen-labels" not in found(result)


RNG = np.random.default_rng(5)
SOUND = pd.DataFrame(RNG.normal(size=(200, 2)), columns=["u", "v"])
PRICE = np.exp(5 + SOUND["u"] + 0.02 * RNG.normal(size=200))
GRADE = pd.cut(SOUND["u"], [-9, -0.5, 0.5, 9], labels=["poor", "fair", "good"]).astype(str)
PASSED = GRADE != "poor"
BLANK = RNG.random(200) < 0.15


@pytest.mark.parametrize(
    ("kind", "label", "column"),
    [
        (FairClassifier, GRADE, GRADE),
        (FairClassifier, GRADE, GRADE.str[0].mask(BLANK)),
        (FairClassifier, GRADE, GRADE.map({"poor": 7, "fair": 2, "good": 4}).mask(BLANK)),
        (FairClassifier, PASSED, PASSED ^ (SOUND.index == 0)),
        (FairClassifier, PASSED, PRICE.where(PASSED)),
        (FairRegressor, PRICE, PRICE),
        (FairRegressor, PRICE, -np.log(PRICE).mask(BLANK)),
        (FairRegressor, PRICE, PRICE.round(-1)),
        (FairRegressor, GRADE.map({"poor": 1, "fair": 2, "good": 3}), GRADE),
    ],
)
def test_a_column_that_repeats_the_label_is_named_and_a_strong_one_is_not(kind, label, column):
    model = kind(generalize=False, algorithm=fedepo.FedAvg(0.1), rounds=1)
    told = found(model.fit(SOUND.assign(later=column), label).result_)
    assert 'column "later", as' in told["feature-repeats-label"]
    assert "feature-repeats-label" not in found(model.fit(SOUND, label).result_)


def test_indicators_of_the_label_in_a_tensor_are_given_by_position():
    y = torch.arange(60) % 3
    x = torch.cat([torch.randn(60, 2), functional.one_hot(y)], 1)
    told = found(train(nn.Linear(5, 3), {"a": (x, y)}, rounds=1))
    assert "input column 2, 3, 4 " in told["feature-repeats-label"]


def test_a_leak_is_found_among_several_inputs_and_under_sample_weights():
    x, y = classified(60)
    weights = {"a": torch.rand(60)}
    clients = {"a": TensorDataset(x, torch.stack([x[:, 1], 2.0 * y], 1), y)}
    result = train(nn.Bilinear(3, 2, 2), clients, rounds=1, sample_weight=weights)
    assert "input column 4 " in found(result)["feature-repeats-label"]


def test_few_rows_match_one_of_many_columns_by_chance_and_in_silence():
    x, y = torch.randint(2, (8, 2000)).float(), torch.arange(8) % 2
    assert (y == x.T).all(1).any()
    assert not found(train(nn.Linear(2000, 2), {"a": (x, y)}, rounds=5))


def test_an_estimator_names_its_classes():
    x, y = classified(2000, slope=0.6, offset=-3.5)
    model = FairClassifier(generalize=False).fit(x.numpy(), np.array(["well", "ill"])[y])
    assert 'class "ill"' in found(model.result_)["class-never-predicted"]


def normalised():
    return nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 2))


def test_averaged_statistics_that_undo_the_training_are_no_plain_success():
    (x, y), (far, labels) = classified(200, slope=5), classified(200, slope=5)
    result = train(normalised(), {"a": (x, y), "b": (far + 10, labels)}, l2=0.001, rounds=300)
    loss = functional.cross_entropy(result.model(x), y)
    assert result.status == "converged" and loss > 2
    assert list(found(result))[:2] == ["worse-than-initial", "batch-statistics"]
    assert result.message.partition(". ")[0].endswith("is worse than the initial one")


@pytest.mark.parametrize("seed", range(4))
def test_statistics_that_matter_only_beside_a_perfect_fit_are_no_fault(seed):
    torch.manual_seed(seed)
    clients = two(classified, 30, slope=1e6)
    for x, y in clients.values():
        x[:, 0] += 2 * y - 1
    assert not found(train(normalised(), clients))


def test_a_step_that_is_too_long_is_named_for_functions_too():
    result = fedepo.minimize(
        [lambda w: (w @ w, 2 * w)], [1.0], algorithm=fedepo.FedAvg(1.5), rounds=2, backend="local"
    )
    assert "from 1 at the initial model to 16 " in found(result)["worse-than-initial"]
    assert "step_size" in result.message


@pytest.mark.usefixtures("ray_cluster")
def test_ray_finds_what_the_local_back_end_does_and_stores_it(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    clients, (x, y) = two(classified, 500, slope=0.6, offset=-3.0), classified(8)
    arguments = {"model": nn.Linear(3, 3), "clients": clients, "test": {"b": (x, y + 1)}}
    result = train(**arguments, backend="ray", actors=2, out=tmp_path / "run")
    assert found(result) == found(train(**arguments))
    assert {"unseen-labels", "class-never-predicted"} <= found(result).keys()
    stored = json.loads((tmp_path / "run" / "summary.json").read_text())["diagnoses"]
    assert tuple(fedepo.Diagnosis(**each) for each in stored) == result.diagnoses


@pytest.mark.parametrize("scenario", ["digits", "synthetic", "heart"])
def test_shipped_scenarios_are_sound(scenario, request):
    if scenario == "heart":
        request.getfixturevalue("public_data")
    assert not found(fedepo.run(scenario, overrides={"engine.backend": "local", "rounds": 60}))
