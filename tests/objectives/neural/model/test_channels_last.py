import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import cross_entropy

from fedepo import FedAvg, train
from fedepo.objectives.neural.model.flat import vector_of
from tests.objectives.neural.oracle import (
    WHOLE,
    Apply,
    clients_of,
    loss_and_gradient,
    pairs,
    seeded,
)

pytestmark = pytest.mark.skipif(
    not torch.backends.mkldnn.is_available(), reason="torch is built without oneDNN"
)
# Half of each image is blank, so that pooling meets ties.
DATA = [(x.float() * (torch.arange(6) < 3), y) for x, y in pairs((3, 9), (1, 6, 6))]


def cnn(*middle):
    first = nn.Conv2d(1, 4, 3, padding=1)
    return seeded(first, *middle, nn.Conv2d(4, 3, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten()).float()


def doubled_through_a_view(x):
    x.view(len(x), -1).mul_(2)
    return x


class ViewsItsGradient(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.clone())
    backward = staticmethod(lambda _, slopes: slopes.view(-1).view_as(slopes))


#: The layers between two convolutions, and whether they can run in the other layout.
MIDDLES = {
    "pooling": ([nn.ReLU(inplace=True), nn.MaxPool2d(2)], True),
    "overlapping pooling": ([nn.ReLU(), nn.MaxPool2d(3, 2, 1, ceil_mode=True)], True),
    "batch norm": ([nn.BatchNorm2d(4), nn.Tanh()], True),
    "view": ([Apply(lambda x: x.view(len(x), -1).flip(1).view(x.shape))], True),
    "write through a view": ([Apply(doubled_through_a_view)], False),
    "strides": ([Apply(lambda x: x.as_strided(x.shape, (144, 36, 6, 1)))], False),
    "view in the backward pass": ([Apply(ViewsItsGradient.apply)], False),
}


@pytest.mark.parametrize(("middle", "suits"), MIDDLES.values(), ids=MIDDLES)
def test_losses_and_gradients_are_autograds(middle, suits):
    strides, weights = [], np.array([1.0, -2.0])
    model = cnn(Apply(lambda x: strides.append(x.stride(1)) or x), *middle)
    losses, gradients = zip(
        *(loss_and_gradient(model, *each, cross_entropy) for each in DATA), strict=True
    )
    with clients_of(model, DATA).open(1, "cpu") as worker:
        strides.clear()
        assert_allclose(worker.losses(vector_of(model), np.arange(2), WHOLE), losses, rtol=1e-4)
        assert_allclose(worker.weighted_gradient(weights), weights @ gradients, atol=1e-4)
    assert set(strides) == {1 if suits else 36}


def test_dropout_draws_the_same_masks_in_either_layout():
    model, losses = cnn(nn.Dropout(0.5)), []
    clients = clients_of(model, DATA)
    assert not clients.profile.keeps_layout
    for keeps in (False, True):
        clients.profile = clients.profile._replace(keeps_layout=keeps)
        with clients.open(1, "cpu") as worker:
            losses.append(worker.losses(vector_of(model), np.arange(2), WHOLE))
    assert_allclose(*losses, rtol=1e-4)


def test_the_returned_model_has_its_layers_and_layout():
    model = cnn(nn.ReLU(), nn.MaxPool2d(2))
    algorithm = FedAvg(0.01, local_steps=2)
    returned = train(model, DATA, algorithm=algorithm, rounds=1, backend="local").model
    assert repr(returned) == repr(model)
    assert all(each.is_contiguous() for each in returned.parameters())
    assert returned[0](DATA[0][0]).is_contiguous()
