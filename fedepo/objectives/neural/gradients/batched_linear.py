"""Local SGD on linear layers by batched matrix products."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.gradients.strategy import LocalSGDStrategy
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.layers import linear_input_shapes, linear_layers, plain_layers


class BatchedLinear(LocalSGDStrategy):
    """Stacks of linear layers with a copy of the weights per client, stepped in place.

    On a small batch, writing a wide layer's gradient out and reading it back would cost more
    than the product itself, so each product is added straight into the weights.
    """

    def __init__(self, network: Network, count: int, rows: int) -> None:
        self._flat, self._layers = network.flat, plain_layers(network.module) or []
        self._count = count
        self._weights: dict[nn.Module, list[Tensor]] = {
            layer: [each.detach().expand(count, *each.shape).clone() for each in layer.parameters()]
            for layer in linear_layers(network)
        }
        self._all = [each for own in self._weights.values() for each in own]
        self._starts = network.views
        self._seen: list[tuple[Tensor, Tensor]] = []

    @classmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        shapes = linear_input_shapes(network, sample.inputs)
        return bool(shapes) and all(len(each) > 1 and each[0] == len(sample) for each in shapes)

    @staticmethod
    def numbers(network: Network, rows: int) -> int | None:
        return 2 * len(network.flat)

    def forward(self, x: Tensor) -> Tensor:
        self._seen = []
        for layer in self._layers:
            if layer not in self._weights:
                x = layer(x)
                continue
            weight, *bias = self._weights[layer]
            inputs = x.reshape(self._count, -1, x.shape[-1])
            outputs = (
                torch.baddbmm(bias[0][:, None], inputs, weight.mT) if bias else inputs @ weight.mT
            )
            self._seen.append((inputs.detach(), outputs.requires_grad_()))
            x = outputs.view(*x.shape[:-1], -1).clone()  # the next layer may work in place
        return x

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        slopes = torch.autograd.grad(
            loss, [outputs for _, outputs in self._seen], materialize_grads=True
        )
        if decay is not None:
            for each in self._all:
                each.mul_(decay.view(-1, *[1] * (each.ndim - 1)))
        layers = zip(self._weights.values(), self._seen, slopes, strict=True)
        for (weight, *bias), (inputs, _), slope in layers:
            weight.baddbmm_(slope.mT, inputs, alpha=-1)
            for each in bias:
                each.sub_(slope.sum(1))

    def updates(self, weights: Tensor | None) -> Tensor:
        return torch.cat(
            [each if weights is None else weights @ each for each in self._moves(1)], -1
        )

    def squared_distances(self, scale: float) -> Tensor:
        return torch.stack([each.norm(dim=1) for each in self._moves(scale)]).square().sum(0)

    def _moves(self, scale: float) -> Iterator[Tensor]:
        for start, each in zip(self._starts, self._all, strict=True):
            yield (scale * start - each).flatten(1)
