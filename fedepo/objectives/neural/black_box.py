"""Makes a `Criterion` of any callable, which sees one client's batch at a time."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.errors import InputError
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.hits import top_class_hits
from fedepo.objectives.neural.labels import has_labels, squeezed
from fedepo.objectives.neural.watching import Watch


@dataclass(frozen=True)
class _BlackBox:
    """Any callable. Each row of a batch is given the batch's loss."""

    loss: Callable[[Any, Tensor], Tensor]
    #: The shape to give each row's target, if its own would be broadcast against the outputs.
    shape: tuple[int, ...] | None = None
    #: Whether the callable adds up the rows' losses.
    sums: bool = False

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        count = len(targets)
        value = self.loss(
            outputs, targets if self.shape is None else targets.reshape(count, *self.shape)
        )
        if not isinstance(value, Tensor):
            raise InputError(f"the loss returns a {type(value).__name__}, not a torch tensor.")
        return (value.mean() / (count if self.sums else 1)).expand(count)


def black_box(
    loss: Callable[[Any, Tensor], Tensor], outputs: Any, y: Tensor, dtype: torch.dtype
) -> Criterion:
    module = None
    if isinstance(loss, nn.Module):
        loss = module = copy.deepcopy(loss).to("cpu", dtype)
    box = _BlackBox(loss)
    with warnings.catch_warnings(action="ignore"):  # of the broadcasting that is being looked for
        box = _aligned(box, outputs, y)
        box = replace(box, sums=_sums(box, outputs, y))
    classifies = (
        isinstance(outputs, Tensor)
        and not y.is_floating_point()
        and outputs.shape[1:2] > (1,)
        and has_labels(outputs, y)
        and bool(y.long().max() < outputs.shape[1])
    )
    accuracy = partial(top_class_hits, ignored=-100) if classifies else None
    return Criterion(box, accuracy, separable=False, module=module)


def _aligned(box: _BlackBox, outputs: Any, y: Tensor) -> _BlackBox:
    """The box with targets shaped so that the loss pairs each output with its own target."""
    alike = isinstance(outputs, Tensor) and squeezed(outputs.shape) == squeezed(y.shape)
    if alike and outputs.shape != y.shape:
        for candidate in (box, replace(box, shape=tuple(outputs.shape[1:]))):
            try:
                if not _broadcasts(candidate, outputs, y):
                    return candidate
            except (ValueError, RuntimeError):  # some losses refuse unequal shapes themselves
                if candidate is not box:
                    raise
    if _broadcasts(box, outputs, y):
        raise InputError(
            f"the loss broadcasts a tensor of shape ({len(y)},) against one of shape "
            f"({len(y)}, 1), which pairs every row with every other. Reshape one of them; if "
            "all pairs are meant, write a[:, None] and b[None, :]."
        )
    return box


def _broadcasts(box: _BlackBox, outputs: Any, y: Tensor) -> bool:
    found = []

    def see(name: str, arguments: list[Tensor], result: Tensor) -> None:
        shapes = {tuple(each.shape) for each in arguments}
        for shape in shapes:
            longer = {(*shape, 1), (*shape[:1], 1, *shape[1:])} & shapes
            if shape[:1] == (len(y),) and longer:
                grown = result.numel() >= len(y) * np.prod(shape)
                found.append(grown or name.endswith(("_loss", "kl_div")))

    with Watch(see):
        box(outputs, y.clone())
    return any(found)


@torch.no_grad()
def _sums(box: _BlackBox, outputs: Any, y: Tensor) -> bool:
    """Whether the loss doubles when every row is given twice."""

    def twice(value: Any) -> Any:
        if isinstance(value, Tensor):
            return torch.cat([value, value]) if value.shape[:1] == y.shape[:1] else value
        if isinstance(value, dict):
            return {key: twice(each) for key, each in value.items()}
        return [twice(each) for each in value] if isinstance(value, tuple | list) else value

    once = box(outputs, y.clone())[0]
    try:
        doubled = box(twice(outputs), twice(y))[0]
    except Exception:  # outputs of a type that cannot be rebuilt
        return False
    return bool(once != 0) and bool(torch.isclose(doubled, 2 * once, rtol=1e-4, atol=0))
