"""Makes a `Criterion` of any callable, which sees one client's batch at a time."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from fedepo.errors import InputError
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.losses.labels import has_labels, squeezed
from fedepo.objectives.neural.losses.predictions import Classes, Numbers, Predictor
from fedepo.objectives.neural.model.probe import REFUSALS
from fedepo.objectives.neural.model.tracing import Tracer


@dataclass(frozen=True)
class _CallableLoss:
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


def custom_criterion(
    loss: Callable[[Any, Tensor], Tensor], outputs: Any, y: Tensor, dtype: torch.dtype
) -> Criterion:
    module = None
    if isinstance(loss, nn.Module):
        loss = module = copy.deepcopy(loss).to("cpu", dtype)
    wrapped = _CallableLoss(loss)
    with warnings.catch_warnings(action="ignore"):  # of the broadcasting that is being looked for
        wrapped = _aligned(wrapped, outputs, y)
        wrapped = replace(wrapped, sums=_sums(wrapped, outputs, y))
    return Criterion(wrapped, _predictor(outputs, y), separable=False, module=module)


def _predictor(outputs: Any, y: Tensor) -> Predictor | None:
    if not isinstance(outputs, Tensor):
        return None
    labels = not y.is_floating_point() and outputs.shape[1:2] > (1,) and has_labels(outputs, y)
    if labels and y.long().max() < outputs.shape[1]:
        return Classes()
    return Numbers() if squeezed(outputs.shape) == squeezed(y.shape) else None


def _aligned(wrapped: _CallableLoss, outputs: Any, y: Tensor) -> _CallableLoss:
    """The wrapped with targets shaped so that the loss pairs each output with its own target."""
    alike = isinstance(outputs, Tensor) and squeezed(outputs.shape) == squeezed(y.shape)
    if alike and outputs.shape != y.shape:
        for candidate in (wrapped, replace(wrapped, shape=tuple(outputs.shape[1:]))):
            try:
                if not _broadcasts(candidate, outputs, y):
                    return candidate
            except (ValueError, RuntimeError):  # some losses refuse unequal shapes themselves
                if candidate is not wrapped:
                    raise
    if _broadcasts(wrapped, outputs, y):
        raise InputError(
            f"the loss broadcasts a tensor of shape ({len(y)},) against one of shape "
            f"({len(y)}, 1), which pairs every row with every other. Reshape one of them; if "
            "all pairs are meant, write a[:, None] and b[None, :]."
        )
    return wrapped


def _broadcasts(wrapped: _CallableLoss, outputs: Any, y: Tensor) -> bool:
    found = []

    def see(name: str, arguments: list[Tensor], result: Tensor) -> None:
        shapes = {tuple(each.shape) for each in arguments}
        for shape in shapes:
            longer = {(*shape, 1), (*shape[:1], 1, *shape[1:])} & shapes
            if shape[:1] == (len(y),) and longer:
                grown = result.numel() >= len(y) * np.prod(shape)
                found.append(grown or name.endswith(("_loss", "kl_div")))

    with Tracer(see):
        wrapped(outputs, y.clone())
    return any(found)


@torch.no_grad()
def _sums(wrapped: _CallableLoss, outputs: Any, y: Tensor) -> bool:
    """Whether the loss doubles when every row is given twice."""

    def twice(leaf: Any) -> Any:
        if isinstance(leaf, dict):  # of a class that torch does not look into
            return tree_map(twice, dict(leaf))
        has_rows = isinstance(leaf, Tensor) and leaf.shape[:1] == y.shape[:1]
        return torch.cat([leaf, leaf]) if has_rows else leaf

    once = wrapped(outputs, y.clone())[0]
    try:
        doubled = wrapped(tree_map(twice, outputs), twice(y))[0]
    except (*REFUSALS, AttributeError):  # outputs that cannot be rebuilt with more rows
        return False
    return bool(once != 0) and bool(torch.isclose(doubled, 2 * once, rtol=1e-4, atol=0))
