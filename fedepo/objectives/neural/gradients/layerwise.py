"""Local SGD on a chain of linear and convolution layers, each stacked in the way that suits it."""

from typing import Any

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.gradients.copies import ConvolutionCopies, LinearCopies
from fedepo.objectives.neural.gradients.low_rank import LowRank
from fedepo.objectives.neural.gradients.strategy import LayerStack, LocalSGDStrategy
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.layers import input_shapes, plain_layers, pooling_first

#: These treat each channel alone, and so may be given several clients' channels side by side.
_BY_CHANNEL = (
    *(nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d),
    *(nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid),
)


class Layerwise(LocalSGDStrategy):
    """A `LayerStack` for each trained layer. The others run once for all the clients."""

    def __init__(self, network: Network, sample: Batch, count: int, rows: int) -> None:
        self._count, self._layers = count, pooling_first(plain_layers(network.module) or [])
        self._stacks = {
            layer: kind(layer, count, rows) for layer, kind in _kinds(network, sample, rows).items()
        }
        self._overwrites = any(
            getattr(layer, "inplace", False) or not type(layer).__module__.startswith("torch.nn.")
            for layer in self._layers
        )

    @classmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        shapes = input_shapes(network, sample.inputs)
        return bool(shapes) and all(
            shape[0] == len(sample)
            and (
                len(shape) > 1
                if isinstance(layer, nn.Linear)
                else len(shape) == 4 and layer.padding_mode == "zeros"
            )
            for layer, shape in shapes.items()
        )

    @staticmethod
    def numbers(network: Network, sample: Batch, rows: int) -> int:
        return sum(kind.numbers(each, rows) for each, kind in _kinds(network, sample, rows).items())

    def forward(self, x: Tensor) -> Tensor:
        folded = False
        for layer in self._layers:
            stack = self._stacks.get(layer)
            folds = isinstance(stack, ConvolutionCopies) or (folded and type(layer) in _BY_CHANNEL)
            if folds != folded:
                x, folded = (_folded if folds else _unfolded)(x, self._count), folds
            x = layer(x) if stack is None else stack.forward(x)
            if self._overwrites and stack is not None and not folded:
                x = x.clone()  # a linear layer needs the gradient at its outputs
        return _unfolded(x, self._count) if folded else x

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        stacks = self._stacks.values()
        taps = [tap for stack in stacks for tap in stack.taps]
        slopes = iter(torch.autograd.grad(loss, taps, materialize_grads=True))
        for stack in stacks:  # torch 2.9's zeros for an unused layer require a gradient
            stack.step([next(slopes).detach() for _ in stack.taps], decay)

    def updates(self, weights: Tensor | None) -> Tensor:
        parts = [part for stack in self._stacks.values() for part in stack.updates(weights)]
        return torch.cat(parts, -1)

    def squared_distances(self, scale: float) -> Tensor:
        return torch.stack([each.squared_distances(scale) for each in self._stacks.values()]).sum(0)


def _kinds(network: Network, sample: Batch, rows: int) -> dict[Any, type[LayerStack]]:
    def kind(layer: nn.Module, shape: torch.Size) -> type[LayerStack]:
        if not isinstance(layer, nn.Linear):
            return ConvolutionCopies
        # With more axes, a row would have more than one outer product.
        return LowRank if len(shape) == 2 and LowRank.pays(layer, rows) else LinearCopies

    shapes = input_shapes(network, sample.inputs)
    return {layer: kind(layer, shape) for layer, shape in shapes.items()}


def _folded(x: Tensor, count: int) -> Tensor:
    """From one client's rows after another's to their channels side by side, laid out last."""
    return x.unflatten(0, (count, -1)).permute(1, 3, 4, 0, 2).contiguous().flatten(3).movedim(3, 1)


def _unfolded(x: Tensor, count: int) -> Tensor:
    return x.unflatten(1, (count, -1)).transpose(0, 1).contiguous().flatten(0, 1)
