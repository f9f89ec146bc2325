"""A callable loss is a mean per row, and what it leaves out counts in no metric."""

import pytest
import torch
from pytest import approx
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional as F

import fedepo
from tests.objectives.neural.oracle import assert_matches_autograd, clients_of, mlp, pairs, seeded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def scored(model, data, loss, *metrics, rounds=2):
    result = fedepo.train(model, data, loss, metrics=metrics, rounds=rounds, backend="local")
    x, y = data[-1]
    return result.clients[-1].metrics["train"], result.model(x).detach(), y


def tagger():
    return seeded(nn.Linear(5, 12), nn.Unflatten(1, (3, 4)))


def tags(padding):
    """Four tags of 1 or 2 a row, of which up to two are padding."""
    return [
        (x, (1 + (x[:, :4] > 0)).where(torch.arange(4) < 2 + y[:, None], padding))
        for x, y in pairs((9, 30))
    ]


def terms(outputs, y, padding=0):
    return F.cross_entropy(outputs, y, ignore_index=padding, reduction="none")


MASKING = {
    "by a product": (0, lambda o, y: (terms(o, y, -1) * (y > 0)).sum() / (y > 0).sum()),
    "by an index": (-1, lambda o, y: F.cross_entropy(o.mT[y >= 0], y[y >= 0])),
    "beyond the classes": (255, lambda o, y: terms(o, y, 255).mean()),
    "beside a penalty": (0, lambda o, y: terms(o, y).mean() + o.logsumexp(1).square().mean()),
    "the hardest only": (0, lambda o, y: terms(o, y).flatten().topk(y.numel() // 4)[0].mean()),
    "with a margin": (0, lambda o, y: F.multi_margin_loss(o.mT[y > 0], y[y > 0])),
}


@pytest.mark.parametrize(("padding", "loss"), MASKING.values(), ids=MASKING)
def test_padded_labels_are_left_out(padding, loss):
    figures, outputs, y = scored(tagger(), tags(padding), loss, rounds=8)
    real = y != padding
    assert figures["accuracy"] == approx(sk.accuracy_score(y[real], outputs.argmax(1)[real]))


def test_a_callable_may_have_the_classes_last():
    def loss(outputs, y):
        return F.cross_entropy(outputs.view(-1, 3), y.view(-1), ignore_index=0)

    figures, outputs, y = scored(seeded(nn.Linear(5, 12), nn.Unflatten(1, (4, 3))), tags(0), loss)
    assert figures["accuracy"] == approx(sk.accuracy_score(y[y > 0], outputs.argmax(2)[y > 0]))


def test_a_loss_that_shifts_the_labels_gives_no_accuracy():
    figures, _, _ = scored(tagger(), tags(1), lambda o, y: F.cross_entropy(o[..., :-1], y[:, 1:]))
    assert "accuracy" not in figures


@pytest.mark.parametrize("blank", [-999.0, torch.nan])
def test_masked_numbers_are_left_out(blank):
    def known(y):
        return y > -999

    data = [(x, x[:, :3].where(x[:, 2:] > -0.5, blank)) for x, _ in pairs((9, 30))]
    figures, outputs, y = scored(
        mlp(), data, lambda o, y: F.mse_loss(o[known(y)], y[known(y)]), "mae"
    )
    assert figures["mae"] == approx(sk.mean_absolute_error(y[known(y)], outputs[known(y)]))


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, y: ((o - y).abs() - 1).relu().mean(),
        lambda o, y: (1 - (o - o.T) * (y[:, None] - y[None, :]).sign()).relu().mean(),
    ],
    ids=["around the target", "between ranks"],
)
def test_a_margin_is_no_mask(loss):
    figures, outputs, y = scored(mlp(outputs=1), pairs((9, 31), classes=0), loss, "mae")
    assert figures["mae"] == approx(sk.mean_absolute_error(y, outputs))


def test_unknown_binary_labels_are_left_out():
    def loss(outputs, y):
        return F.binary_cross_entropy_with_logits(outputs[y >= 0], y[y >= 0].double())

    data = [(x, (x[:, :3] > 0).long().where(x[:, 2:] > -0.5, -1)) for x, _ in pairs((9, 30))]
    figures, outputs, y = scored(mlp(), data, loss, "auc")
    assert figures["accuracy"] == approx(sk.accuracy_score(y[y >= 0], outputs[y >= 0] > 0))
    assert figures["auc"] == approx(sk.roc_auc_score(y[y >= 0], outputs[y >= 0]))


def partial_likelihood(outputs, y):
    """Each row's term of Cox's loss."""
    (time, event), risk = y.T, outputs[:, 0]
    at_risk = time[None, :] >= time[:, None]
    return event * ((at_risk * risk.exp()[None, :]).sum(1).log() - risk)


@pytest.mark.parametrize("reduce", [torch.sum, torch.mean])
@pytest.mark.parametrize("every", [2, 25], ids=["many events", "rare events"])
def test_a_loss_that_mixes_rows_is_a_mean_per_row(reduce, every):
    data = [
        (x, torch.stack([y, torch.arange(len(y)) % every == 1], 1))
        for x, y in pairs((30, 80), classes=0)
    ]
    assert_matches_autograd(
        mlp(outputs=1),
        data,
        lambda o, y: reduce(partial_likelihood(o, y)),
        lambda o, y: partial_likelihood(o, y).mean(),
    )


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, y: (o - y).norm(),
        lambda o, y: ((o - o.T) - (y[:, None] - y[None, :])).square().sum(),
    ],
    ids=["a norm", "a sum over pairs"],
)
def test_other_growth_with_the_rows_is_pointed_out(loss):
    with pytest.warns(UserWarning, match="grows with the number of rows"):
        clients_of(mlp(outputs=1), pairs(classes=0), loss)
