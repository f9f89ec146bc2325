"""Sends large linear layers through oneDNN, the kernel that `torch.compile` would choose.

Torch's eager product repacks the rows first, which doubles the time of a layer with few outputs.
"""

from typing import Any

import torch
from torch import Tensor, nn

_FEWEST_NUMBERS = 2**20  # each new shape costs a compilation, which a smaller batch does not repay


def linear(layer: nn.Linear, x: Tensor) -> Tensor:
    """`layer(x)`, on a CPU."""
    large = x.ndim == 2 and x.numel() >= _FEWEST_NUMBERS and x.dtype == torch.float32
    large = large and not torch.is_autocast_enabled("cpu")
    if large and hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        return _Linear.apply(x, layer.weight, layer.bias)
    return layer(x)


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
