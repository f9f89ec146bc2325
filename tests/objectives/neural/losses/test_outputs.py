"""Outputs are read as what they are, and a loss that expects another kind is pointed out."""

import numpy as np
import pytest
import torch
from pytest import approx
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional as F

import fedepo
from tests.objectives.neural.oracle import (
    Apply,
    assert_matches_autograd,
    clients_of,
    mlp,
    pairs,
    seeded,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIGMOIDS = {
    "squeezed": lambda x: x.sigmoid().squeeze(1),
    "by hand": lambda x: 1 / (1 + (-x).exp()),
    "clamped": lambda x: x.sigmoid().clamp(1e-6, 1 - 1e-6),
    "an ensemble": lambda x: (x.sigmoid() + (2 * x).sigmoid()) / 2,
}


def ending(last, outputs):
    return seeded(mlp(outputs=outputs), Apply(last))


def scored(model, data, loss, *metrics):
    result = fedepo.train(model, data, loss, metrics=metrics, rounds=2, backend="local")
    x, y = data[-1]
    return result.clients[-1].metrics["train"], result.model(x).detach(), y


@pytest.mark.parametrize("last", SIGMOIDS.values(), ids=SIGMOIDS)
def test_the_default_for_one_probability_is_plain_bce(last):
    def plain(chances, y):
        return F.binary_cross_entropy(chances.flatten(), y.double())

    assert_matches_autograd(ending(last, 1), pairs(classes=2), None, plain)


@pytest.mark.parametrize("last", [nn.Softmax(1), lambda x: x.exp() / x.exp().sum(1, True)])
def test_the_default_after_a_softmax_takes_no_second_one(last):
    assert_matches_autograd(ending(last, 3), pairs(), None, lambda p, y: F.nll_loss(p.log(), y))
    figures, chances, y = scored(ending(last, 3), pairs(), None, "auc")
    assert figures["loss"] == approx(sk.log_loss(y, chances))
    assert figures["auc"] == approx(sk.roc_auc_score(y, chances, multi_class="ovr"))


class SoftmaxForServing(nn.Module):
    def forward(self, x):
        return x if self.training else x.softmax(1)


@pytest.mark.parametrize(
    ("last", "outputs", "loss", "words"),
    [
        (nn.Softmax(1), 3, "cross-entropy", "softmax, but CrossEntropyLoss expects logits"),
        (nn.Softmax(1), 3, lambda o, y: 2 * F.cross_entropy(o, y), "softmax, but CrossEntropyLoss"),
        (SoftmaxForServing(), 3, None, "in evaluation mode.* softmax"),
        (torch.sigmoid, 3, None, "sigmoid, but CrossEntropyLoss"),
        (nn.Softmax(1), 3, "nll", "softmax, but NLLLoss expects log-probabilities"),
        (torch.clone, 3, lambda o, y: F.nll_loss(o, y), "but NLLLoss"),
        (torch.clone, 3, "nll", "logits.* but NLLLoss"),
        (torch.relu, 1, "bce-with-logits", "never negative"),
        (F.logsigmoid, 1, None, "never positive"),
        (F.softplus, 1, nn.PoissonNLLLoss(), "log_input=False"),
        (lambda x: 0.5 + x / 100, 1, "bce", "but BCELoss expects probabilities"),
        (torch.clone, 1, nn.SoftMarginLoss(), "targets -1 and 1"),
    ],
)
def test_another_kind_than_the_loss_expects_is_pointed_out(last, outputs, loss, words):
    with pytest.warns(UserWarning, match=words):
        clients_of(ending(last, outputs), pairs(classes=max(outputs, 2)), loss)


def test_logits_that_bce_cannot_take_are_refused():
    with pytest.raises(fedepo.InputError, match='loss="bce-with-logits"'):
        clients_of(ending(lambda x: x - 9, 1), pairs(classes=2), "bce")


@pytest.mark.parametrize(
    ("last", "outputs", "classes", "loss"),
    [
        (nn.LogSoftmax(1), 3, 3, None),
        (nn.LogSoftmax(1), 3, 3, "nll"),
        (lambda x: (x.softmax(1) + 1e-8).log(), 3, 3, "nll"),
        (nn.Softmax(1), 3, 3, lambda p, y: F.nll_loss(p.log(), y)),
        (nn.Softmax(1), 3, 3, lambda p, y: 1 - (-F.nll_loss(p, y, reduction="none")) ** 0.7),
        (torch.relu, 3, 3, None),
        (torch.sigmoid, 1, 0, None),
        (torch.tanh, 1, 2, None),
        (lambda x: 0.5 + x / 100, 1, 2, None),
        (F.softplus, 1, 2, nn.PoissonNLLLoss(log_input=False)),
    ],
)
def test_ordinary_models_raise_no_alarm(last, outputs, classes, loss):
    clients_of(ending(last, outputs), pairs(classes=classes), loss)


def test_small_logits_are_not_taken_for_probabilities():
    with torch.random.fork_rng():
        for seed in range(20):
            torch.manual_seed(seed)
            model = nn.Sequential(nn.Linear(5, 8), nn.ReLU(), nn.Linear(8, 1))
            nn.init.constant_(model[2].bias, 0.5)
            nn.init.normal_(model[2].weight, 0, 0.01 * (seed % 2))
            assert clients_of(model, pairs(classes=2)).criterion.closed_form == "logistic"


def test_probabilities_under_a_loss_for_logits_keep_that_loss_and_are_read_rightly():
    with pytest.warns(UserWarning, match="sigmoid"):
        figures, chances, y = scored(
            ending(torch.sigmoid, 1), pairs(classes=2), "bce-with-logits", "f1"
        )
    assert figures == approx(
        {
            "loss": F.binary_cross_entropy_with_logits(chances[:, 0], y.double()).item(),
            "accuracy": sk.accuracy_score(y, chances > 0.5),
            "f1": sk.f1_score(y, chances > 0.5),
        }
    )


def test_a_poisson_model_predicts_rates():
    figures, outputs, y = scored(mlp(outputs=1), pairs(), nn.PoissonNLLLoss(), "mae")
    assert figures["mae"] == approx(sk.mean_absolute_error(y, np.exp(outputs.numpy())))


def test_a_soft_margin_model_predicts_signs():
    data = [(x, 2 * y - 1) for x, y in pairs(classes=2)]
    figures, outputs, y = scored(mlp(outputs=1), data, nn.SoftMarginLoss())
    assert figures["accuracy"] == approx(sk.accuracy_score(y, outputs.sign()))


def test_a_class_without_weight_is_left_out_of_accuracy():
    loss = nn.CrossEntropyLoss(torch.tensor([0.0, 1, 1]))
    figures, outputs, y = scored(mlp(), pairs((20, 40)), loss)
    assert figures["accuracy"] == approx(sk.accuracy_score(y[y > 0], outputs.argmax(1)[y > 0]))
