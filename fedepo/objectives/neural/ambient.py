"""Torch's global settings, which a caller may have changed and an actor has not."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from fedepo.objectives.neural import rng


@contextmanager
def pinned(default_dtype: torch.dtype) -> Iterator[None]:
    """Gradients on and full precision, whatever the caller's state. On exit that is restored."""
    with ExitStack() as stack:
        for context in (rng.preserved(), torch.inference_mode(False), torch.enable_grad()):
            stack.enter_context(context)
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(default_dtype)
        # `set_float32_matmul_precision("medium")` makes a CPU multiply in bfloat16.
        mkldnn: Any = torch.backends.mkldnn
        for kernel in (mkldnn.matmul, mkldnn.conv, mkldnn.rnn):
            if kernel.fp32_precision not in ("none", "ieee"):
                stack.callback(setattr, kernel, "fp32_precision", kernel.fp32_precision)
                kernel.fp32_precision = "ieee"
        yield
