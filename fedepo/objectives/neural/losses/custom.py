"""Makes a `Criterion` of any callable, which sees one client's batch at a time."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedepo.arrays import Array
from fedepo.errors import InputError
from fedepo.objectives.neural.batches.batch import nest_map, row_count
from fedepo.objectives.neural.losses.base import Criterion, row_means, with_rows
from fedepo.objectives.neural.losses.builtin import OF_YES_OR_NO, module_for
from fedepo.objectives.neural.losses.labels import has_labels, squeezed
from fedepo.objectives.neural.losses.logits import has_classes_last, logits_of, with_logits
from fedepo.objectives.neural.losses.masks import (
    PerRow,
    favours_labels,
    without_ignored_labels,
    without_ignored_values,
)
from fedepo.objectives.neural.losses.outputs import PROBABILITIES, Outputs
from fedepo.objectives.neural.losses.predictions import Classes, Numbers, Predictor, YesOrNo
from fedepo.objectives.neural.losses.reduction import sums_rows
from fedepo.objectives.neural.model.tracing import Tracer


@dataclass(frozen=True)
class _CallableLoss:
    """Any callable. Each row of a batch is given the batch's loss."""

    loss: Callable[[Any, Any], Tensor]
    #: The shape to give each row's target, if its own would be broadcast against the outputs.
    shape: tuple[int, ...] | None = None
    #: Whether the callable adds up the rows' losses.
    sums: bool = False

    def __call__(self, outputs: Any, targets: Any) -> Tensor:
        count = row_count(targets)
        return (self.value(outputs, targets).mean() / (count if self.sums else 1)).expand(count)

    def unreduced(self, outputs: Any, targets: Any) -> Tensor:
        return row_means(torch.atleast_1d(self.value(outputs, targets)))

    def value(self, outputs: Any, targets: Any) -> Tensor:
        if self.shape is not None:
            targets = targets.reshape(with_rows(outputs, len(targets), self.shape).shape)
        value = self.loss(outputs, targets)
        if not isinstance(value, Tensor):
            raise InputError(f"the loss returns a {type(value).__name__}, not a torch tensor.")
        return value


@dataclass(frozen=True)
class _Masks:
    """A `Criterion.scored` that leaves out what the loss does."""

    loss: _CallableLoss
    find: Callable[[PerRow, Tensor, Tensor], tuple[Tensor, Tensor]] | None = None
    #: Whether the loss takes (rows, tokens, classes).
    classes_last: bool = False

    def __call__(self, outputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
        loss, scores = self.of_scores(outputs)
        return self.find(loss, scores, targets) if self.find else (scores, targets)

    def of_scores(self, outputs: Any) -> tuple[PerRow, Tensor]:
        """The loss as a function of the scores alone, and those, with the classes on axis 1."""

        def turned(scores: Tensor) -> Tensor:
            return scores.mT.contiguous() if self.classes_last else scores

        def loss(scores: Tensor, targets: Tensor) -> Tensor:
            return self.loss(with_logits(outputs, turned(scores)), targets)

        return loss, turned(logits_of(outputs))


def accepts(loss: Callable[[Any, Any], Tensor], outputs: Any, y: Any) -> bool:
    """Whether the loss takes an object that holds logits, and does not want the logits alone."""
    try:
        loss(outputs, nest_map(Tensor.clone, y))
    except (TypeError, AttributeError, LookupError):
        return False
    return True


def custom_criterion(
    loss: Callable[[Any, Any], Tensor],
    outputs: Any,
    y: Any,
    targets: Array | None,
    kinds: Outputs,
    dtype: torch.dtype,
) -> Criterion:
    module = None
    if isinstance(loss, nn.Module):
        loss = module = copy.deepcopy(loss).to("cpu", dtype)
    with warnings.catch_warnings(action="ignore"):  # of the broadcasting that is being looked for
        wrapped = _CallableLoss(loss)
        wrapped = _aligned(wrapped, outputs, y) if isinstance(y, Tensor) else wrapped
    wrapped = replace(wrapped, sums=sums_rows(wrapped, outputs, y, targets))
    by_row = wrapped.value(outputs, nest_map(Tensor.clone, y)).shape[:1] == (row_count(y),)
    predictor, scored = _reading(wrapped, outputs, y, kinds)
    return Criterion(
        wrapped,
        predictor,
        separable=False,
        module=module,
        scored=scored,
        unreduced=wrapped.unreduced if by_row else None,
        sums=wrapped.sums,
    )


def _reading(
    wrapped: _CallableLoss, outputs: Any, y: Any, kinds: Outputs
) -> tuple[Predictor | None, _Masks | None]:
    scores = logits_of(outputs)
    if not (isinstance(y, Tensor) and isinstance(scores, Tensor) and scores.is_floating_point()):
        return None, None
    if (inner := _inner_loss(wrapped, outputs, y)) is not None:
        kinds.check(inner, scores)
    first = not y.is_floating_point() and scores.shape[1:2] > (1,) and has_labels(scores, y)
    for last, fits in ((False, first), (True, has_classes_last(scores, y))):
        masks = _Masks(wrapped, without_ignored_labels, last)
        if fits and favours_labels(*masks.of_scores(outputs), y):
            return Classes(), masks
    if first and scores.ndim == 2 and y.long().max() < scores.shape[1]:
        return Classes(), _Masks(wrapped)
    if squeezed(scores.shape) != squeezed(y.shape):
        return None, None
    logits = isinstance(inner, nn.BCEWithLogitsLoss) and kinds.kind() not in PROBABILITIES
    predictor = YesOrNo(logits) if isinstance(inner, OF_YES_OR_NO) else Numbers()
    return predictor, _Masks(wrapped, without_ignored_values)


def _inner_loss(wrapped: _CallableLoss, outputs: Any, y: Tensor) -> nn.Module | None:
    """The loss of torch's to which the callable hands some of the outputs unchanged, if any."""
    scores = logits_of(outputs)
    found = []

    def see(name: str, arguments: list[Tensor], result: Tensor) -> None:
        # Poisson's loss has a setting that decides what it expects.
        kind = None if name == "poisson_nll_loss" else module_for(getattr(functional, name, None))
        if kind is None or not arguments[0].numel():
            return
        if all((scores == each).any() for each in arguments[0].flatten()[:8]):
            found.append((kind(), result))

    with Tracer(see):
        value = wrapped.value(with_logits(outputs, scores.clone()), y.clone())
    # NLL is also a way to pick each label's output, of whatever kind, for further use.
    whole = (each for each, result in found if type(each) is not nn.NLLLoss or result is value)
    return next(whole, None)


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
