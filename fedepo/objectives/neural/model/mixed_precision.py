"""Mixed precision: a forward pass under `torch.autocast`, whose outputs are float32 again."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from fedepo.errors import InputError
from fedepo.objectives.clients import Precision

T = TypeVar("T")


def autocast(
    precision: Precision | None, device: torch.device, forward: Callable[..., T], *arguments: Any
) -> T:
    """`forward(*arguments)`, in this precision if one is given."""
    if precision is None:
        return forward(*arguments)
    dtype = getattr(torch, precision)
    try:
        with torch.autocast(device.type, dtype):
            outputs = forward(*arguments)
    except RuntimeError as error:
        error.add_note(f'This pass ran under torch.autocast, as precision is "{precision}".')
        raise
    return tree_map_only(Tensor, lambda x: x.float() if x.dtype == dtype else x, outputs)


def check_bfloat16(device: str) -> None:
    """Refuse a device that cannot compute in bfloat16, and warn of a CPU that only emulates it."""
    kind = torch.device(device).type
    try:
        with warnings.catch_warnings(action="error"):  # or torch would go on in float32
            torch.autocast(kind, torch.bfloat16)
    except (RuntimeError, Warning):
        raise InputError(
            f'precision is "bfloat16", which engine.device "{device}" lacks. Remove it.'
        ) from None
    if kind == "cpu" and not cpu_has_bfloat16():
        warnings.warn(
            'precision is "bfloat16", but this CPU has no instructions for it, so training will '
            "be slower than in float32. Remove it.",
            stacklevel=1,  # several checks of one run then warn once
        )


def cpu_has_bfloat16() -> bool:
    if not hasattr(torch.cpu, "get_capabilities"):  # an older torch
        return bool(torch.cpu._is_avx512_bf16_supported())
    return any(has for name, has in torch.cpu.get_capabilities().items() if "bf16" in name)
