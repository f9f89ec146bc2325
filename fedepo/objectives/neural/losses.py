"""Turns the `loss` that a user gives into a `Criterion`.

Torch's own losses are taken apart into one loss per row. Any other callable is a black box, which
sees one client's batch at a time.
"""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fedepo.arrays import Array
from fedepo.errors import InputError, lookup
from fedepo.objectives.neural.criteria import Criterion, across_rows, row_means
from fedepo.objectives.neural.network import Network, trained_parameters
from fedepo.objectives.neural.plain import is_plain, plain_layers
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.traits import trial
from fedepo.objectives.neural.watching import Watch

Loss = str | Callable[[Any, Tensor], Tensor] | None

NAMES: dict[str, type[nn.Module]] = {
    "cross-entropy": nn.CrossEntropyLoss,
    "nll": nn.NLLLoss,
    "bce-with-logits": nn.BCEWithLogitsLoss,
    "bce": nn.BCELoss,
    "mse": nn.MSELoss,
    "l1": nn.L1Loss,
    "huber": nn.HuberLoss,
}
_MODULES: dict[Any, type[nn.Module]] = {
    functional.cross_entropy: nn.CrossEntropyLoss,
    functional.nll_loss: nn.NLLLoss,
    functional.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
    functional.binary_cross_entropy: nn.BCELoss,
    functional.mse_loss: nn.MSELoss,
    functional.l1_loss: nn.L1Loss,
    functional.huber_loss: nn.HuberLoss,
    functional.smooth_l1_loss: nn.SmoothL1Loss,
    functional.soft_margin_loss: nn.SoftMarginLoss,
    functional.poisson_nll_loss: nn.PoissonNLLLoss,
    functional.kl_div: nn.KLDivLoss,
}
_OF_CLASSES = (nn.CrossEntropyLoss, nn.NLLLoss)
#: The output above which a binary loss predicts 1.
_THRESHOLDS: dict[type, float] = {nn.BCEWithLogitsLoss: 0.0, nn.BCELoss: 0.5}
_NOT_CONVEX = (nn.BCELoss, nn.KLDivLoss, nn.PoissonNLLLoss)  # or not with all their settings


def criterion_for(
    loss: Loss, module: nn.Module, names: Sequence[str], train: Rows, test: Rows | None
) -> Criterion:
    """The criterion, once the loss has been checked against the outputs and the targets."""
    if isinstance(loss, str):
        loss = lookup("loss", loss.lower().replace("_", "-"), NAMES)()
    if isinstance(loss, type):
        raise InputError(f"loss is a class. Give an instance, such as {loss.__name__}().")
    if loss is not None and not callable(loss):
        raise InputError(f"loss should be a name or a callable (outputs, targets), not {loss!r}.")
    dtype = trained_parameters(module)[0].dtype

    def fit(x: Tensor, y: Tensor) -> Criterion:
        outputs = Network(module, "cpu").module(x)
        chosen = _default(module, outputs, y, train.targets()) if loss is None else loss
        if (known := _known(chosen)) is None:
            return _black_box(chosen, outputs, y, dtype)
        if not isinstance(outputs, Tensor):
            raise InputError(
                f"the model returns a {type(outputs).__name__}, but {type(known).__name__} needs "
                "a tensor. Give a callable loss that takes it apart."
            )
        known.to("cpu", dtype)
        if isinstance(known, _OF_CLASSES) and outputs.shape[1:2] > (1,):
            if not (y.is_floating_point() and y.shape == outputs.shape):
                for rows, kind in ((train, "training"), (test, "test")):
                    _check_labels(rows, kind, names, outputs.shape[1], known.ignore_index)
                return _of_labels(known, outputs, y)
            return _of_probabilities(known, outputs)
        return _elementwise(known, outputs, y, train.targets())

    return trial(fit, train, names)


def _default(module: nn.Module, outputs: Any, y: Tensor, targets: Array | None) -> nn.Module:
    if not isinstance(outputs, Tensor):
        raise InputError(f"the model returns a {type(outputs).__name__}. Give a callable loss.")
    if _squeezed(outputs.shape) != _squeezed(y.shape):
        if outputs.shape[1:2] > (1,) and _has_labels(outputs, y):
            return nn.CrossEntropyLoss()
        return nn.MSELoss()  # which reports the shapes
    if y.is_floating_point():
        return nn.MSELoss()
    if targets is None or not ((targets == 0) | (targets == 1)).all():
        raise InputError(
            "integer targets of the outputs' shape may be amounts or yes-no labels. "
            'Give loss="mse" or loss="bce-with-logits".'
        )
    last = (plain_layers(module) or [module])[-1]
    return nn.BCELoss() if isinstance(last, nn.Sigmoid) else nn.BCEWithLogitsLoss()


def _known(loss: Any) -> Any:
    """A private module that computes the loss, if it is certain to be one of torch's own."""
    if isinstance(loss, nn.Module):
        return copy.deepcopy(loss) if type(loss) in _MODULES.values() and is_plain(loss) else None
    function, keywords = loss, {}
    if type(loss) is partial and not loss.args:
        function, keywords = loss.func, loss.keywords
    kind = next((kind for each, kind in _MODULES.items() if each is function), None)
    try:
        return kind and kind(**copy.deepcopy(keywords))
    except TypeError:  # a keyword that only the function has
        return None


@dataclass(frozen=True)
class _Unreduced:
    """One of torch's losses, row by row."""

    loss: Any
    #: Whether a row's elements are added up rather than averaged.
    sums: bool
    #: The shape of a row's outputs. It also restores what a `squeeze()` takes from a lone row.
    shape: tuple[int, ...]

    @classmethod
    def of(cls, loss: Any, outputs: Tensor) -> "_Unreduced":
        if loss.reduction not in ("mean", "sum", "none", "batchmean"):
            raise InputError(f'the loss has the unknown reduction "{loss.reduction}".')
        sums, loss.reduction = loss.reduction in ("sum", "batchmean"), "none"
        return cls(loss, sums, tuple(outputs.shape[1:]))

    def of_values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = outputs.reshape(len(targets), *self.shape)
        return self._rows(self.loss(outputs, targets.to(outputs.dtype).reshape(outputs.shape)))

    def of_labels(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = outputs.reshape(len(targets), *self.shape)
        return self._rows(across_rows(self.loss, outputs, _labels(outputs, targets)))

    def mass(self, targets: Tensor) -> Tensor:
        labels, weight = targets.long(), self.loss.weight
        counted = labels != self.loss.ignore_index
        return row_means(counted.double() if weight is None else weight[labels * counted] * counted)

    def _rows(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1).sum(1) if self.sums else row_means(values)


def _of_labels(loss: Any, outputs: Tensor, y: Tensor) -> Criterion:
    if not _has_labels(outputs, y):
        wanted = (len(y), *outputs.shape[2:])
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs the classes on axis 1 of the "
            f"outputs, and then labels of shape {wanted} or float probabilities like the outputs."
        )
    weighted_mean = loss.reduction == "mean"
    rows = _Unreduced.of(loss, outputs)
    return Criterion(
        rows.of_labels,
        partial(_top_class_hits, ignored=loss.ignore_index),
        convex=_has_no_negative_weight(loss),
        mass=rows.mass if weighted_mean else None,
        module=loss,
    )


def _of_probabilities(loss: Any, outputs: Tensor) -> Criterion:
    rows = _Unreduced.of(loss, outputs)
    return Criterion(rows.of_values, _likeliest_class_hits, module=loss)


def _elementwise(loss: Any, outputs: Tensor, y: Tensor, targets: Array | None) -> Criterion:
    if isinstance(loss, _OF_CLASSES):
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs one output per class. "
            'For a single logit use loss="bce-with-logits".'
        )
    if _squeezed(outputs.shape) != _squeezed(y.shape):
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs one target per output, "
            "and they are never broadcast."
        )
    rows = _Unreduced.of(loss, outputs)
    convex = not isinstance(loss, _NOT_CONVEX) and _has_no_negative_weight(loss)
    if getattr(loss, "pos_weight", None) is not None:
        convex = convex and targets is not None and bool(((targets >= 0) & (targets <= 1)).all())
    threshold = _THRESHOLDS.get(type(loss))
    accuracy = None if threshold is None else partial(_binary_hits, threshold=threshold)
    return Criterion(rows.of_values, accuracy, convex, module=loss)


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


def _black_box(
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
        and _has_labels(outputs, y)
        and bool(y.long().max() < outputs.shape[1])
    )
    accuracy = partial(_top_class_hits, ignored=-100) if classifies else None
    return Criterion(box, accuracy, separable=False, module=module)


def _aligned(box: _BlackBox, outputs: Any, y: Tensor) -> _BlackBox:
    """The box with targets shaped so that the loss pairs each output with its own target."""
    alike = isinstance(outputs, Tensor) and _squeezed(outputs.shape) == _squeezed(y.shape)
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


def _check_labels(
    rows: Rows | None, kind: str, names: Sequence[str], classes: int, ignored: int
) -> None:
    if rows is None or (targets := rows.targets()) is None or not len(targets):
        return
    labels = targets.reshape(len(targets), -1)
    labels = labels.astype(np.int64) if labels.dtype.kind != "f" else labels
    counted = labels != ignored
    wrong = counted & ~((labels >= 0) & (labels < classes) & (labels == np.round(labels)))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        owner = int(rows.owners(row))
        raise InputError(
            f'client "{names[owner]}": {kind} row {row - rows.offsets[owner]} has the label '
            f"{labels[row, column]}, but the model has {classes} outputs. "
            f"Labels should be whole numbers from 0 to {classes - 1}."
        )
    if kind == "training":
        labelled = np.logical_or.reduceat(counted.any(1), rows.offsets[:-1])
        if not labelled.all():
            raise InputError(
                f'client "{names[int(labelled.argmin())]}": every label is the ignored {ignored}, '
                "so it has no loss. Leave the client out."
            )


def _labels(outputs: Tensor, targets: Tensor) -> Tensor:
    labels = targets.long()
    if targets.is_floating_point() and not (labels == targets).all():
        raise ValueError("class labels should be whole numbers")
    return labels.reshape(len(targets), *outputs.shape[2:])


def _top_class_hits(outputs: Tensor, targets: Tensor, ignored: int) -> tuple[Tensor, Tensor]:
    outputs = outputs if outputs.ndim > 1 else outputs[None]
    labels = _labels(outputs, targets)
    counted = labels != ignored
    hits = (outputs.argmax(1) == labels) & counted
    return row_means(hits.double()), row_means(counted.double())


def _likeliest_class_hits(outputs: Tensor, targets: Tensor) -> tuple[Tensor, float]:
    hits = outputs.reshape(targets.shape).argmax(1) == targets.argmax(1)
    return row_means(hits.double()), 1.0


def _binary_hits(outputs: Tensor, targets: Tensor, threshold: float) -> tuple[Tensor, float]:
    hits = (outputs.reshape(targets.shape) > threshold) == (targets > 0.5)
    return row_means(hits.double()), 1.0


def _has_labels(outputs: Tensor, y: Tensor) -> bool:
    return _squeezed(y.shape) == _squeezed(outputs.shape[:1] + outputs.shape[2:])


def _has_no_negative_weight(loss: nn.Module) -> bool:
    return all(bool((weights >= 0).all()) for weights in loss.buffers())


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _shapes(outputs: Tensor, y: Tensor) -> str:
    return (
        f"on {len(y)} rows the model's outputs have shape {tuple(outputs.shape)} "
        f"and the targets {tuple(y.shape)}."
    )
