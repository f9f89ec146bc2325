"""Apple's GPUs have no float64. A tensor subclass stands in for them."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils._pytree import tree_leaves

import fedepo
from fedepo.splits import TRAIN


class OnMPS(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if func is torch.Tensor.cpu:
            return args[0].as_subclass(torch.Tensor)
        result = super().__torch_function__(func, types, args, kwargs)
        with torch._C.DisableTorchFunctionSubclass():
            if any(isinstance(t, cls) and t.dtype == torch.float64 for t in tree_leaves(result)):
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


class Tagger(nn.Linear):
    def forward(self, x, labels):
        logits = super().forward(x)
        loss = functional.cross_entropy(logits.flatten(0, 1), labels.flatten())
        return SimpleNamespace(loss=loss, logits=logits)


def masked(outputs, y):
    return (outputs.flatten() - y)[y > 0].square().mean()


X = torch.linspace(-1, 1, 48).reshape(8, 2, 3)
LABELS = torch.tensor([0, 1, 1, -100, 0, 1, 0, 1])
TOKENS = torch.stack([LABELS.clamp(0), LABELS], 1)
WEIGHTS = {"sample_weight": [torch.arange(1.0, 9)]}


@pytest.mark.parametrize(
    ("model", "x", "y", "loss", "options"),
    [
        (nn.Linear(3, 2), X[:, 0], LABELS, nn.CrossEntropyLoss(), {}),
        (nn.Linear(3, 2), X[:, 0], LABELS, nn.CrossEntropyLoss(), WEIGHTS),
        (nn.Linear(3, 1), X[:, 0], X[:, 0, 0], "mse", WEIGHTS),
        (nn.Linear(3, 1), X[:, 0], X[:, 0, 0], masked, {}),
        (Tagger(3, 2), X, TOKENS, "model", {}),
    ],
    ids=["ignored label", "and weights", "weights", "masking callable", "the model's own"],
)
@torch.no_grad()
def test_a_float32_loss_is_weighed_and_scored_as_on_the_cpu(model, x, y, loss, options):
    clients = fedepo.Problem.from_torch(model, [(x, y)], loss, **options).clients
    criterion, batch = clients.criterion, clients.data[TRAIN].take(slice(0, 8))

    def figures(batch):
        outputs, y = criterion.outputs(model, batch), batch.targets
        mass = criterion.mass(y) if criterion.mass else torch.ones(8)
        scored = criterion.scored(outputs, y) if criterion.scored else (outputs, y)
        predicted = criterion.predictor(*scored, True).predicted
        assert type(mass) is torch.Tensor
        losses = criterion.per_row(outputs, y).tolist(), float(criterion.of_batch(outputs, y))
        return losses, mass.tolist(), predicted.tolist()

    assert figures(batch.map(lambda tensor: tensor.as_subclass(OnMPS))) == figures(batch)


def test_a_float64_model_is_refused_at_the_start(monkeypatch):
    def zeros(*shape, device=None, real=torch.zeros, **options):
        if device == "mps":
            return real(*shape, **options).as_subclass(OnMPS).clone()
        return real(*shape, device=device, **options)

    monkeypatch.setattr(torch, "zeros", zeros)
    model, clients = nn.Linear(3, 2), [(X[:, 0], LABELS)]
    fedepo.Problem.from_torch(model, clients).clients.check_device("mps")
    with pytest.raises(fedepo.InputError, match='"mps" has no float64'):
        fedepo.train(model.double(), clients, device="mps", backend="local")
