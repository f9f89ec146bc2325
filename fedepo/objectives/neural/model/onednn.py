"""Sends a linear layer's large products through oneDNN, as `torch.compile` would.

Torch's own go to MKL, which takes twice as long for a layer with few outputs, and for any layer
on an AMD processor.
"""

from typing import Any

import torch
from torch import Tensor, nn

_FEWEST_PRODUCTS = 2**23
#: oneDNN compiles and keeps a megabyte of code for each shape. So it gets a round number of rows,
#: with this many significant bits, and torch takes the rest.
_ROW_BITS = 5


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """As `nn.functional.linear`."""
    if _round_rows(x, max(len(weight), 8)):  # fewer outputs take as long
        return _Linear.apply(x, weight, bias)
    return nn.functional.linear(x, weight, bias)


def weight_gradient(slopes: Tensor, x: Tensor) -> Tensor:
    """`slopes.mT @ x`, outside autograd."""
    if not (rows := _round_rows(x, slopes.shape[-1])):
        return slopes.mT @ x
    head = _product(slopes[:rows].T, x[:rows].contiguous().T, None)
    return head.addmm_(slopes[rows:].T, x[rows:])


def _round_rows(x: Tensor, outputs: int) -> int:
    """How many of the rows go to oneDNN."""
    large = x.ndim == 2 and x.numel() * outputs >= _FEWEST_PRODUCTS
    plain = large and x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not (plain and hasattr(torch.ops.mkldnn, "_linear_pointwise")):
        return 0
    dropped = max(0, len(x).bit_length() - _ROW_BITS)
    return len(x) >> dropped << dropped


def _product(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(x.contiguous(), weight, bias, "none", [], "")


def _outputs(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    rows = _round_rows(x, max(len(weight), 8))
    if rows == len(x):
        return _product(x, weight, bias)
    rest = nn.functional.linear(x[rows:], weight, bias)
    return torch.cat([_product(x[:rows], weight, bias), rest]) if rows else rest


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        context.save_for_backward(x, weight)
        return _outputs(x, weight, bias)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), (of_x, of_weight, of_bias) = context.saved_tensors, context.needs_input_grad
        return (
            _outputs(slopes, weight.T, None) if of_x else None,
            weight_gradient(slopes, x) if of_weight else None,
            slopes.sum(0) if of_bias else None,
        )
