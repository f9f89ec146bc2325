from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

import fedepo
from fedepo.objectives.neural.gradients import forward
from tests.objectives.neural.oracle import (
    Apply,
    assert_matches_autograd,
    clients_of,
    mlp,
    pairs,
    seeded,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*expects log-probabilities")

WEIGHT = torch.tensor([1.0, 4.0, 0.5], dtype=torch.float64)


def with_targets(change, **options):
    return [(x, change(y)) for x, y in pairs(**options)]


def partly_ignored(y):
    return y.where(torch.arange(len(y)) % 3 != 1, -100)


def column(loss):
    return lambda outputs, y: loss(outputs[:, 0], y.double())


OF_LABELS = {
    "default": (None, F.cross_entropy),
    "name": ("cross_entropy", F.cross_entropy),
    "class weights": (nn.CrossEntropyLoss(WEIGHT), None),
    "float32 weights": (nn.CrossEntropyLoss(WEIGHT.float()), nn.CrossEntropyLoss(WEIGHT)),
    "smoothing": (partial(F.cross_entropy, weight=WEIGHT, label_smoothing=0.2), None),
    "nll": (nn.NLLLoss(WEIGHT), None),
    "sum": (
        nn.CrossEntropyLoss(WEIGHT, reduction="sum"),
        lambda o, y: F.cross_entropy(o, y, WEIGHT, reduction="sum") / len(y),
    ),
    "none": (
        nn.CrossEntropyLoss(reduction="none"),
        lambda o, y: F.cross_entropy(o, y, reduction="none").mean(),
    ),
}


@pytest.mark.parametrize(("loss", "plain"), OF_LABELS.values(), ids=OF_LABELS)
@pytest.mark.parametrize("change", [torch.clone, partly_ignored])
def test_losses_on_labels_are_exact_when_fused_and_chunked(loss, plain, change, monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    assert not assert_matches_autograd(mlp(), with_targets(change), loss, plain).profile.mixes


def test_a_label_per_position_with_padding():
    model = seeded(nn.Linear(5, 12), nn.Unflatten(1, (3, 4)))
    data = with_targets(lambda y: torch.stack([y, partly_ignored(y), y * 0 - 100, 2 - y], 1))
    assert_matches_autograd(model, data, nn.CrossEntropyLoss(WEIGHT))


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(WEIGHT), nn.KLDivLoss(reduction="batchmean")])
def test_probabilities_as_targets(loss):
    assert_matches_autograd(mlp(), with_targets(lambda y: (F.one_hot(y, 3).double() + 1) / 4), loss)


@pytest.mark.parametrize(
    "change", [torch.Tensor.int, torch.Tensor.byte, torch.Tensor.float, lambda y: y[:, None]]
)
def test_labels_in_other_forms(change):
    assert_matches_autograd(mlp(), pairs(), None, F.cross_entropy, given=with_targets(change))


ONE_OUTPUT = {
    "default for floats": (None, F.mse_loss, 0),
    "l1": ("l1", F.l1_loss, 0),
    "huber": (nn.HuberLoss(delta=0.3), nn.HuberLoss(delta=0.3), 0),
    "summed": (nn.MSELoss(reduction="sum"), F.mse_loss, 0),
    "default for 0 and 1": (None, F.binary_cross_entropy_with_logits, 2),
    "pos_weight": (*[nn.BCEWithLogitsLoss(pos_weight=WEIGHT[1:2])] * 2, 2),
    "own, would broadcast": (lambda o, y: ((o - y) ** 2).mean(), F.mse_loss, 0),
    "own, calls torch's": (lambda o, y: F.l1_loss(o, y), F.l1_loss, 0),
    "own, squeezes": (lambda o, y: ((o.squeeze(1) - y) ** 2).mean(), F.mse_loss, 0),
    "own, a distribution": (
        lambda o, y: -torch.distributions.Bernoulli(logits=o).log_prob(y.double()),
        F.binary_cross_entropy_with_logits,
        2,
    ),
    "own, sums": (lambda o, y: ((o - y) ** 2).sum(), F.mse_loss, 0),
    "own, unreduced": (lambda o, y: (o - y) ** 2, F.mse_loss, 0),
}


@pytest.mark.parametrize(("loss", "plain", "classes"), ONE_OUTPUT.values(), ids=ONE_OUTPUT)
def test_a_column_of_outputs_meets_a_vector_of_targets(loss, plain, classes):
    assert_matches_autograd(mlp(outputs=1), pairs(classes=classes), loss, column(plain))


def test_a_squeezing_model_meets_a_column_of_targets_and_a_lone_row():
    model = seeded(nn.Linear(5, 1), Apply(torch.squeeze))
    data = with_targets(lambda y: y[:, None], classes=0)
    assert_matches_autograd(model, data, "mse", lambda o, y: F.mse_loss(o.view_as(y), y))


class Squared(nn.CrossEntropyLoss):
    def forward(self, outputs, targets):
        return super().forward(outputs, targets) ** 2


@pytest.mark.parametrize("loss", [Squared(), lambda o, y: F.cross_entropy(o, y).sqrt()])
def test_a_loss_of_the_whole_batch_sees_one_client_at_a_time(loss):
    assert_matches_autograd(mlp(), pairs(), loss)


def test_outputs_that_are_no_tensor():
    model = seeded(mlp(), Apply(lambda x: {"logits": x, "penalty": x.square().mean()}))
    assert_matches_autograd(
        model, pairs(), lambda o, y: F.cross_entropy(o["logits"], y) + o["penalty"]
    )


def hooked():
    layer = seeded(nn.Linear(5, 3))
    layer.register_forward_hook(lambda _, inputs, outputs: outputs.sin())
    return layer


@pytest.mark.parametrize(
    ("model", "loss", "convexity"),
    [
        (seeded(nn.Linear(5, 3)), None, 0.1),
        (seeded(nn.Flatten(), nn.Linear(5, 3)), nn.CrossEntropyLoss(WEIGHT), 0.1),
        (seeded(nn.Linear(5, 1)), "huber", 0.1),
        (seeded(nn.Linear(5, 3)), nn.CrossEntropyLoss(WEIGHT - 0.7), 0),
        (seeded(nn.Linear(5, 3)), Squared(), 0),
        (seeded(nn.Linear(5, 3), nn.Linear(3, 3)), None, 0),
        (seeded(*[nn.Linear(5, 5)] * 2), None, 0),
        (hooked(), None, 0),
    ],
)
def test_convexity_is_claimed_only_where_certain(model, loss, convexity):
    assert clients_of(model, pairs(), loss, l2=0.1).convexity == convexity


def test_accuracy_leaves_out_ignored_labels():
    data = with_targets(partly_ignored)
    result = fedepo.train(mlp(), data, rounds=2, backend="local")
    for client, (x, y) in zip(result.clients, data, strict=True):
        hits = (result.model(x).argmax(1) == y)[y != -100]
        assert client.train_accuracy == pytest.approx(hits.double().mean().item())


def test_binary_accuracy():
    data = with_targets(torch.Tensor.bool, classes=2)
    result = fedepo.train(mlp(outputs=1), data, rounds=2, backend="local")
    expected = [((result.model(x)[:, 0] > 0) == y).double().mean().item() for x, y in data]
    assert [client.train_accuracy for client in result.clients] == pytest.approx(expected)


def test_a_batch_of_ignored_labels_does_no_harm():
    data = with_targets(partly_ignored)
    for steps in (1, 3):
        algorithm = fedepo.FedAvg(local_steps=steps)
        result = fedepo.train(
            mlp(), data, algorithm=algorithm, batch_size=1, rounds=5, backend="local"
        )
        assert result.status == "round-limit"
        assert np.isfinite(result.losses).all()


@pytest.mark.parametrize(
    ("outputs", "change", "loss", "message"),
    [
        (3, torch.clone, "cross-entropi", 'Did you mean "cross-entropy"'),
        (3, torch.clone, nn.MSELoss, r"instance, such as MSELoss\(\)"),
        (3, torch.clone, 3, "should be a name or a callable"),
        (3, torch.clone, "mse", r"shape \(7, 3\) and the targets \(7,\).*never broadcast"),
        (1, torch.clone, "cross-entropy", "one output per class"),
        (1, torch.clone, None, "amounts or yes-no labels"),
        (3, lambda y: y * 0 + 3, None, '"c0": training row 0 has the label 3'),
        (3, lambda y: y + 0.5, None, "should be whole numbers"),
        (3, lambda y: y if len(y) != 9 else y * 0 - 100, None, '"c2": every label is the ignored'),
        (3, torch.clone, lambda o, y: (o[:, :1] - y).mean(), "broadcasts"),
        (3, torch.clone, lambda o, y: o.mean().item(), "returns a float"),
        (3, torch.clone, lambda o, y: o.mean().detach(), "does not depend on any"),
    ],
)
def test_refusals(outputs, change, loss, message):
    with pytest.raises(fedepo.InputError, match=message):
        clients_of(mlp(outputs=outputs), with_targets(change), loss)


def test_a_loss_that_reads_the_original_model_is_refused():
    model = mlp()
    with pytest.raises(fedepo.InputError, match="parameters of the original model"):
        clients_of(model, pairs(), lambda o, y: F.cross_entropy(o, y) + model[0].weight.norm())
