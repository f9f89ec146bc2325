"""Runs a module's convolutions in the channels-last layout, which a CPU's kernels prefer.

The parameters stay as they are. Only activations change, and later layers follow their layout.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

#: Each call lays the kernel out anew too, which the inputs of a batch must repay.
_MOST_WEIGHTS_PER_INPUT = 16


def may_gain(module: nn.Module) -> bool:
    """InstanceNorm has no kernel for this layout, and a compiled module chooses its own."""
    layers = list(module.modules())
    convolutions = (each for each in layers if isinstance(each, nn.Conv2d))
    return (
        torch.backends.mkldnn.is_available()
        and any(p.dtype == torch.float32 for each in convolutions for p in each.parameters())
        and not any(isinstance(each, nn.InstanceNorm2d) for each in layers)
        and not any(hasattr(each, "_orig_mod") or each._compiled_call_impl for each in layers)
    )


def in_channels_last(model: Callable[..., Any]) -> Callable[..., Any]:
    """Code that depends on strides may fail or differ under this, so `probe` tries it first."""

    def forward(*arguments: Any, **keywords: Any) -> Any:
        with _ChannelsLast():
            return model(*arguments, **keywords)

    return forward


class _ChannelsLast(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _REPLACED and args and args[0].ndim == 4:
            return _REPLACED[func](*args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


def _conv2d(x: Tensor, weight: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
    if weight.numel() <= _MOST_WEIGHTS_PER_INPUT * x.shape[1:].numel():
        x = x.to(memory_format=torch.channels_last)  # unlike `contiguous`, for one channel too
    elif weight.shape[2:] != (1, 1):  # such a kernel is the same in both layouts
        x = x.contiguous()
    return torch.conv2d(x, weight, *arguments, **keywords)


def _max_pool2d(
    x: Tensor,
    kernel_size: Any,
    stride: Any = None,
    padding: Any = 0,
    dilation: Any = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,  # if true, torch has called another function
) -> Tensor:
    window = kernel_size, stride or kernel_size, padding, dilation, ceil_mode
    if x.requires_grad and x.stride(1) == 1:
        return _MaxPool.apply(x, window)
    return functional.max_pool2d(x, *window)


class _MaxPool(torch.autograd.Function):
    """Torch's keeps its input, most of a small network's graph, though it needs only the shape."""

    @staticmethod
    def forward(context: Any, x: Tensor, window: tuple[Any, ...]) -> Tensor:
        pooled, indices = functional.max_pool2d_with_indices(x, *window)
        context.save_for_backward(indices.int())
        context.shape, context.window = x.shape, window
        return pooled

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor, None]:
        blank = torch.empty(context.shape, dtype=slopes.dtype, memory_format=torch.channels_last)
        backward = torch.ops.aten.max_pool2d_with_indices_backward
        return backward(slopes, blank, *context.window, context.saved_tensors[0].long()), None


def _in_usual_layout(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def replaced(x: Tensor, *arguments: Any, **keywords: Any) -> Tensor:
        return function(x.contiguous() if x.stride(1) == 1 else x, *arguments, **keywords)

    return replaced


_REPLACED: dict[Any, Callable[..., Tensor]] = {
    torch.conv2d: _conv2d,
    functional.max_pool2d: _max_pool2d,
    Tensor.view: _in_usual_layout(Tensor.view),  # it would raise
    functional.dropout: _in_usual_layout(functional.dropout),  # its mask follows the memory
}
