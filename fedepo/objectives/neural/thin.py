"""A faster pass for linear models with few outputs, such as softmax regression.

A general matrix product first repacks its operands. With ten outputs, repacking the data costs
more than the arithmetic. OpenBLAS skips that for small products, so the rows go to NumPy in
small blocks. The backward pass also leaves out the blocks of clients that have no weight.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.arrays import Floats
from fedepo.objectives.neural.plain import affine_layers

_MOST_OUTPUTS = 16
_SMALL_PRODUCT = 800_000  # multiplications, safely below the size at which OpenBLAS repacks
_MOST_EIGHTS = 32  # a block's rows are a multiple of 8, which suits the vector units
_FEWEST_NUMBERS = 2**17  # in a smaller batch, the detour costs more than it saves


def fastest_forward(module: nn.Module, device: torch.device) -> Callable[[Tensor], Any]:
    """The module, or an equivalent of it. With several threads, torch's own product wins."""
    layers = affine_layers(module)
    if layers is None or device.type != "cpu" or torch.get_num_threads() > 1:
        return module

    def forward(x: Tensor) -> Tensor:
        for layer in layers:
            x = _ThinLinear.apply(x, layer.weight, layer.bias) if _suits(layer, x) else layer(x)
        return x

    return forward


def _suits(layer: nn.Module, x: Tensor) -> bool:
    return (
        isinstance(layer, nn.Linear)
        and layer.out_features <= _MOST_OUTPUTS
        and x.numel() >= _FEWEST_NUMBERS
        and x.shape[1:] == (layer.in_features,)
        and x.dtype == layer.weight.dtype
        and x.is_contiguous()
    )


class _ThinLinear(torch.autograd.Function):
    """x Wᵀ + b, for an x that needs no gradient."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        data, matrix = x.numpy(), weight.detach().numpy().T
        block = 8 * min(max(_SMALL_PRODUCT // (8 * matrix.size), 1), _MOST_EIGHTS)
        context.data, context.block = data, block
        outputs = x.new_empty(len(x), len(weight))
        for rows, into in zip(_blocks(data, block), _blocks(outputs.numpy(), block), strict=True):
            np.matmul(rows, matrix, out=into)
        return outputs if bias is None else outputs.add_(bias)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor | None]:
        data, slopes = context.data, gradient.contiguous().numpy()
        total = np.zeros((slopes.shape[1], data.shape[1]), data.dtype)
        starts = np.arange(0, len(data), context.block)
        live = np.logical_or.reduceat(slopes.ravel() != 0, starts * slopes.shape[1])
        edges = context.block * np.flatnonzero(np.diff(live, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            (left, left_rest), (right, right_rest) = (
                _blocks(array[start:stop], context.block) for array in (slopes, data)
            )
            total += (left.mT.copy() @ right).sum(0) + left_rest.T @ right_rest
        of_bias = (
            gradient.new_ones(len(gradient)) @ gradient if context.needs_input_grad[2] else None
        )
        return None, torch.from_numpy(total), of_bias


def _blocks(array: Floats, block: int) -> tuple[Floats, Floats]:
    """Views of the whole blocks, stacked, and of the rows left over."""
    whole = len(array) // block * block
    return array[:whole].reshape(-1, block, array.shape[1]), array[whole:]
