"""Each client's metrics are scikit-learn's on the returned model, however the rows were cut."""

import json

import numpy as np
import pytest
import torch
from pytest import approx
from sklearn import metrics as sk
from torch import nn

import fedepo
from fedepo.objectives.neural.gradients import forward
from tests.objectives.neural.oracle import mlp, pairs

OF_CLASSES = ["accuracy", "balanced-accuracy", "auc", "f1"]
SIZES = {"train": (40, 25, 60), "validation": (31, 32, 33), "test": (50, 30, 41)}


def trained(model, metrics, classes, loss=None, **options):
    data = {split: pairs(sizes, classes=classes) for split, sizes in SIZES.items()}
    options = {"rounds": 5, "backend": "local", "metrics": metrics} | options
    held_out = {split: data[split] for split in ("validation", "test")}
    result = fedepo.train(model, data["train"], loss, **held_out, **options)
    for split, clients in data.items():
        for (x, y), client in zip(clients, result.clients, strict=True):
            yield client.metrics[split], y.numpy(), result.model(x).detach()


@pytest.fixture(params=["fused", "in pieces"])
def chunks(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(forward, "_FUSED_BYTES", 1)


@pytest.mark.usefixtures("chunks")
@pytest.mark.parametrize(("outputs", "classes"), [(1, 2), (2, 2), (3, 3)])
def test_classification(outputs, classes):
    for figures, y, logits in trained(mlp(outputs=outputs), OF_CLASSES, classes):
        chances = torch.cat([0 * logits, logits], 1) if outputs == 1 else logits
        chances = chances.softmax(1).numpy()
        guess, two = chances.argmax(1), classes == 2
        assert figures["accuracy"] == approx(sk.accuracy_score(y, guess))
        assert figures["balanced-accuracy"] == approx(sk.balanced_accuracy_score(y, guess))
        assert figures["f1"] == approx(sk.f1_score(y, guess, average="binary" if two else "macro"))
        area = sk.roc_auc_score(y, chances[:, 1] if two else chances, multi_class="ovr")
        assert figures["auc"] == approx(area)


@pytest.mark.usefixtures("chunks")
def test_regression():
    for figures, y, guess in trained(mlp(outputs=1), ["rmse", "mae", "r2"], classes=0):
        assert figures == approx(
            {
                "loss": sk.mean_squared_error(y, guess),
                "rmse": sk.root_mean_squared_error(y, guess),
                "mae": sk.mean_absolute_error(y, guess),
                "r2": sk.r2_score(y, guess),
            }
        )


@pytest.mark.usefixtures("ray_cluster")
def test_the_users_own_on_ray():
    own = fedepo.Metric("brier", sk.brier_score_loss, False, response="predict_proba")
    for figures, y, logits in trained(mlp(outputs=2), [own], 2, backend="ray", actors=1):
        assert figures["brier"] == approx(np.mean((logits.softmax(1)[:, 1].numpy() - y) ** 2))


def test_torchmetrics():
    from torchmetrics import classification

    given = {"a": classification.BinaryAUROC(), "b": classification.MulticlassRecall(2)}
    for figures, y, logits in trained(mlp(outputs=2), given, 2):
        assert figures["a"] == approx(sk.roc_auc_score(y, logits.softmax(1)[:, 1]), rel=1e-6)
        assert figures["b"] == approx(sk.balanced_accuracy_score(y, logits.argmax(1)), rel=1e-6)


def test_what_is_not_defined_is_none():
    (x, y), other = pairs((20, 20), classes=2)
    test = [(x, 0 * y), None]
    result = fedepo.train(
        mlp(outputs=2), [(x, y), other], test=test, metrics="auc", backend="local", rounds=1
    )
    assert result.clients[0].metrics["test"]["auc"] is None
    assert list(result.clients[1].metrics) == ["train"]


def test_a_scenario_summarises_each_metric_in_its_own_direction(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import fedepo\nerrors = fedepo.Metric('errors', lambda y, p: (y != p).sum(), False)\n"
    )
    overrides = {"metrics": ["f1", f"{tmp_path}/mine.py:errors"], "data.validation_fraction": 0.25}
    overrides |= {"rounds": 3, "engine.backend": "local"}
    result = fedepo.run("digits", tmp_path / "run", overrides=overrides)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    figures = [client["metrics"]["validation"] for client in summary["clients"]]
    assert figures == [client.metrics["validation"] for client in result.clients]
    assert summary["fairness"]["validation"]["worst_f1"] == min(each["f1"] for each in figures)
    assert summary["fairness"]["validation"]["worst_errors"] == max(
        each["errors"] for each in figures
    )
    assert sum(client.train_size for client in result.clients) == approx(0.6 * 1797, abs=5)


@pytest.mark.parametrize(
    ("model", "classes", "metrics", "words"),
    [
        (mlp(), 3, ["rmse"], '"rmse" is for regression'),
        (mlp(outputs=1), 0, ["auc"], '"auc" is for classification'),
        (mlp(), 3, ["acuracy"], 'Did you mean "accuracy"'),
        (mlp(), 3, ["f1", "f1"], "twice"),
        (mlp(), 3, [sk.f1_score], r'fedepo.Metric\("f1_score"'),
        (mlp(), 3, [nn.Tanh()], "is not a name"),
    ],
)
def test_bad_metrics_are_refused(model, classes, metrics, words):
    with pytest.raises(fedepo.InputError, match=words):
        fedepo.train(model, pairs(classes=classes), metrics=metrics)


def test_a_failing_metric_names_itself_and_the_client():
    broken = fedepo.Metric("broken", lambda y, guess: 1 / 0)
    with pytest.raises(fedepo.ClientError, match=r'(?s)"client-0" raised Zero.*metric "broken"'):
        fedepo.train(mlp(), pairs(), metrics=[broken], rounds=1, backend="local")
