"""Shows a function every torch operation that runs inside a `with` block."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode


class Tracer(TorchFunctionMode):
    """Calls `see(name, tensor arguments, result)` for each tensor that an operation gives."""

    def __init__(self, see: Callable[[str, list[Tensor], Tensor], None]) -> None:
        super().__init__()
        self._see = see

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = [each for each in (*args, *(kwargs or {}).values()) if isinstance(each, Tensor)]
        for part in result if isinstance(result, tuple) else [result]:
            if isinstance(part, Tensor):
                self._see(getattr(func, "__name__", ""), given, part)
        return result
