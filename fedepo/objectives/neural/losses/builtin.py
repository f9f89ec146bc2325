"""Recognises torch's own losses, and takes them apart into one loss per row."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from fedepo.arrays import Array
from fedepo.errors import InputError
from fedepo.objectives.linear import ClosedForm
from fedepo.objectives.neural.losses.base import Criterion, across_rows, row_means, with_rows
from fedepo.objectives.neural.losses.labels import has_labels, labels_for, squeezed
from fedepo.objectives.neural.losses.outputs import PROBABILITIES, Outputs
from fedepo.objectives.neural.losses.predictions import Classes, Numbers, Predictor, YesOrNo
from fedepo.objectives.neural.model.layers import is_plain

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
OF_CLASSES = (nn.CrossEntropyLoss, nn.NLLLoss)
OF_YES_OR_NO = (nn.BCEWithLogitsLoss, nn.BCELoss)
_NOT_CONVEX = (nn.BCELoss, nn.KLDivLoss, nn.PoissonNLLLoss)  # or not with all their settings


def module_for(function: Any) -> type[nn.Module] | None:
    return next((kind for each, kind in _MODULES.items() if each is function), None)


def recognised(loss: Any) -> Any:
    """A private module that computes the loss, if it is certain to be one of torch's own."""
    if isinstance(loss, nn.Module):
        return copy.deepcopy(loss) if type(loss) in _MODULES.values() and is_plain(loss) else None
    function, keywords = loss, {}
    if type(loss) is partial and not loss.args:
        function, keywords = loss.func, loss.keywords
    kind = module_for(function)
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
    #: The shape of a row's outputs.
    shape: tuple[int, ...]
    #: The loss with the reduction that it came with.
    given: Any

    @classmethod
    def of(cls, loss: Any, outputs: Tensor) -> "_Unreduced":
        if loss.reduction not in ("mean", "sum", "none", "batchmean"):
            raise InputError(f'the loss has the unknown reduction "{loss.reduction}".')
        given = copy.copy(loss)  # it shares the tensors, and so follows them to a device
        sums, loss.reduction = loss.reduction in ("sum", "batchmean"), "none"
        return cls(loss, sums, tuple(outputs.shape[1:]), given)

    def of_values(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = with_rows(outputs, len(targets), self.shape)
        return self._rows(self.loss(outputs, targets.to(outputs.dtype).reshape(outputs.shape)))

    def of_labels(self, outputs: Tensor, targets: Tensor) -> Tensor:
        outputs = with_rows(outputs, len(targets), self.shape)
        return self._rows(across_rows(self.loss, outputs, labels_for(outputs, targets)))

    def whole(self, outputs: Tensor, targets: Tensor, labels: bool) -> Tensor:
        outputs = with_rows(outputs, len(targets), self.shape)
        wanted = (
            labels_for(outputs, targets) if labels else targets.to(outputs).reshape(outputs.shape)
        )
        value: Tensor = self.given(outputs, wanted).mean()
        return value / len(targets) if self.given.reduction == "sum" else value

    def mass(self, targets: Tensor) -> Tensor:
        labels, weight = targets.long(), self.loss.weight
        counted = labels != self.loss.ignore_index
        if weight is None:
            return self._rows(counted.cpu().double())
        return self._rows(weight[labels * counted] * counted).cpu()

    def _rows(self, values: Tensor) -> Tensor:
        return values.reshape(len(values), -1).sum(1) if self.sums else row_means(values)


def of_labels(loss: Any, outputs: Tensor, y: Tensor, padded: bool) -> Criterion:
    if not has_labels(outputs, y):
        wanted = (len(y), *outputs.shape[2:])
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs the classes on axis 1 of the "
            f"outputs, and then labels of shape {wanted} or float probabilities like the outputs."
        )
    plain = type(loss) is nn.CrossEntropyLoss and loss.weight is None and not loss.label_smoothing
    weighted_mean = loss.reduction == "mean"
    weightless = [] if loss.weight is None else (loss.weight == 0).nonzero().flatten().tolist()
    rows = _Unreduced.of(loss, outputs)
    if padded and weighted_mean:  # a mean over a row would depend on how far it is padded
        rows = replace(rows, sums=True)
    return Criterion(
        rows.of_labels,
        Classes((loss.ignore_index, *weightless)),
        convex=_has_no_negative_weight(loss),
        mass=rows.mass if weighted_mean else None,
        module=loss,
        whole=partial(rows.whole, labels=True),
        closed_form="softmax" if plain and loss.ignore_index < 0 else None,
    )


def of_probabilities(loss: Any, outputs: Tensor) -> Criterion:
    rows = _Unreduced.of(loss, outputs)
    return Criterion(
        rows.of_values, Classes(soft=True), module=loss, whole=partial(rows.whole, labels=False)
    )


def elementwise(
    loss: Any, outputs: Tensor, y: Tensor, targets: Array | None, kinds: Outputs
) -> Criterion:
    if isinstance(loss, OF_CLASSES):
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs one output per class. "
            'For a single logit use loss="bce-with-logits".'
        )
    if squeezed(outputs.shape) != squeezed(y.shape):
        raise InputError(
            f"{_shapes(outputs, y)} {type(loss).__name__} needs one target per output, "
            "and they are never broadcast."
        )
    rows = _Unreduced.of(loss, outputs)
    convex = not isinstance(loss, _NOT_CONVEX) and _has_no_negative_weight(loss)
    if getattr(loss, "pos_weight", None) is not None:
        convex = convex and targets is not None  # only then are they known to lie in [0, 1]
    logits = isinstance(loss, nn.BCEWithLogitsLoss)
    form: ClosedForm | None = None
    if isinstance(loss, nn.MSELoss) and not (rows.sums and outputs[0].numel() > 1):
        form = "squared"
    elif logits and outputs[0].numel() == 1 and not list(loss.buffers()):
        form = "logistic"
    return Criterion(
        rows.of_values,
        _predictor(loss, outputs, kinds),
        convex,
        module=loss,
        closed_form=form,
        whole=partial(rows.whole, labels=False),
    )


def _predictor(loss: nn.Module, outputs: Tensor, kinds: Outputs) -> Predictor:
    if isinstance(loss, (*OF_YES_OR_NO, nn.SoftMarginLoss)):
        return YesOrNo(not isinstance(loss, nn.BCELoss) and kinds.kind() not in PROBABILITIES)
    if isinstance(loss, nn.KLDivLoss) and outputs.ndim == 2 and outputs.shape[1] > 1:
        return Classes(soft=True)
    return Numbers(log=getattr(loss, "log_input", False))


def _has_no_negative_weight(loss: nn.Module) -> bool:
    return all(bool((weights >= 0).all()) for weights in loss.buffers())


def _shapes(outputs: Tensor, y: Tensor) -> str:
    return (
        f"on {len(y)} rows the model's outputs have shape {tuple(outputs.shape)} "
        f"and the targets {tuple(y.shape)}."
    )
