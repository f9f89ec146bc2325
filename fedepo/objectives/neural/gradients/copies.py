"""Layers of which each client has its own copy."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.gradients.strategy import LayerStack


class _Copies(LayerStack):
    def __init__(self, layer: nn.Linear | nn.Conv2d, count: int, rows: int) -> None:
        self._layer, self._count = layer, count
        self._starts = [each.detach() for each in layer.parameters()]
        self._copies = [each.expand(count, *each.shape).clone() for each in self._starts]

    @staticmethod
    def numbers(layer: nn.Module, rows: int) -> int:
        return 2 * sum(each.numel() for each in layer.parameters())

    def updates(self, weights: Tensor | None) -> list[Tensor]:
        return [each if weights is None else weights @ each for each in self._moves(1)]

    def squared_distances(self, scale: float) -> Tensor:
        return torch.stack([each.norm(dim=1) for each in self._moves(scale)]).square().sum(0)

    def _moves(self, scale: float) -> Iterator[Tensor]:
        for start, each in zip(self._starts, self._copies, strict=True):
            yield (scale * start - each).flatten(1)

    def _decay(self, decay: Tensor | None) -> None:
        if decay is not None:
            for each in self._copies:
                each.mul_(decay.view(-1, *[1] * (each.ndim - 1)))


class LinearCopies(_Copies):
    """Batched matrix products.

    On a small batch, writing a wide layer's gradient out and reading it back would cost more
    than the product itself, so each product is added straight into the weights.
    """

    def forward(self, x: Tensor) -> Tensor:
        weight, *bias = self._copies
        inputs = x.reshape(self._count, -1, x.shape[-1])
        outputs = torch.baddbmm(bias[0][:, None], inputs, weight.mT) if bias else inputs @ weight.mT
        self._inputs, self.taps = inputs.detach(), [outputs.requires_grad_()]
        return outputs.view(*x.shape[:-1], -1)

    def step(self, slopes: Sequence[Tensor], decay: Tensor | None) -> None:
        self._decay(decay)
        weight, *bias = self._copies
        slope = slopes[0].to(weight)  # under mixed precision
        weight.baddbmm_(slope.mT, self._inputs.to(weight), alpha=-1)
        for each in bias:
            each.sub_(slope.sum(1))


class ConvolutionCopies(_Copies):
    """One grouped convolution. Its inputs and outputs have the clients' channels side by side."""

    def forward(self, x: Tensor) -> Tensor:
        layer = self._layer
        assert isinstance(layer, nn.Conv2d)
        self.taps = [each.flatten(0, 1).detach().requires_grad_() for each in self._copies]
        weight, bias, *_ = *self.taps, None
        groups = self._count * layer.groups
        return torch.conv2d(x, weight, bias, layer.stride, layer.padding, layer.dilation, groups)

    def step(self, slopes: Sequence[Tensor], decay: Tensor | None) -> None:
        self._decay(decay)
        for each, slope in zip(self._copies, slopes, strict=True):
            each.flatten(0, 1).sub_(slope)
