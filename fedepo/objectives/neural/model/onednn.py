"""Sends large linear layers through oneDNN, the kernel that `torch.compile` would choose.

Torch's eager product repacks the rows first, which doubles the time of a layer with few outputs.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.layers import linear_layers, plain_layers

_FEWEST_NUMBERS = 2**20  # each new shape costs a compilation, which a smaller batch does not repay


def fastest_forward(network: Network) -> Callable[..., Any]:
    """The network's module, or an equivalent of it."""
    trained, layers = linear_layers(network), plain_layers(network.module) or []
    suits = network.device.type == "cpu" and network.flat.dtype == torch.float32
    if not (trained and suits and hasattr(torch.ops.mkldnn, "_linear_pointwise")):
        return network.module

    def forward(input: Tensor) -> Tensor:  # torch's name, for samples that are dicts
        x = input
        for layer in layers:
            large = layer in trained and x.ndim == 2 and x.numel() >= _FEWEST_NUMBERS
            x = _Linear.apply(x, layer.weight, layer.bias) if large else layer(x)
        return x

    return forward


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(x, weight)
        return torch.ops.mkldnn._linear_pointwise(x.contiguous(), weight, bias, "none", [], "")

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None]:
        (x, weight), (of_x, _, of_bias) = context.saved_tensors, context.needs_input_grad
        by_output = slopes.T.contiguous()
        return (
            slopes @ weight if of_x else None,
            by_output @ x,
            by_output.sum(1) if of_bias else None,
        )
