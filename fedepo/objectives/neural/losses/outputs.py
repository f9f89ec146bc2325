"""Finds out what kind of numbers a model gives, and whether its loss expects that kind."""

import math
import warnings
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from fedepo.errors import InputError
from fedepo.objectives.neural.model.flat import Mode, Network
from fedepo.objectives.neural.model.probe import REFUSALS

#: A free output keeps its sign under one random set of weights about every second time.
_TRIALS = 24
_RESHAPES = ("View", "Squeeze", "Unsqueeze", "Reshape", "Permute", "Transpose", "Select", "Slice")


class Kind(Enum):
    LOG_SOFTMAX = "log-probabilities, as from a log-softmax"
    SOFTMAX = "probabilities, as from a softmax"
    SIGMOID = "probabilities, as from a sigmoid"
    POSITIVE = "never negative, as from a ReLU or an exponential"
    NEGATIVE = "never positive, as from a log-sigmoid"
    LOGITS = "logits, or other numbers without bounds"
    UNKNOWN = "unknown"


PROBABILITIES = {Kind.SOFTMAX, Kind.SIGMOID}
_LOGARITHMS = {Kind.LOG_SOFTMAX, Kind.NEGATIVE}
_NOT_SIGNED = PROBABILITIES | _LOGARITHMS | {Kind.POSITIVE}
_NOT_LOG_SOFTMAX = PROBABILITIES | {Kind.POSITIVE, Kind.LOGITS}
#: For each loss: what it expects, the kinds that are not that, and the way out.
_EXPECTED: dict[type[nn.Module], tuple[str, set[Kind], str]] = {
    nn.CrossEntropyLoss: ("logits", PROBABILITIES, "Leave out the model's last activation."),
    nn.NLLLoss: (
        "log-probabilities",
        _NOT_LOG_SOFTMAX,
        'End the model in a log-softmax, or give logits and loss="cross-entropy".',
    ),
    nn.KLDivLoss: ("log-probabilities", _NOT_LOG_SOFTMAX, "End the model in a log-softmax."),
    nn.BCEWithLogitsLoss: (
        "logits",
        _NOT_SIGNED,
        'Leave out the last activation, or give probabilities and loss="bce".',
    ),
    nn.BCELoss: (
        "probabilities",
        _LOGARITHMS | {Kind.POSITIVE, Kind.LOGITS},
        'End the model in a sigmoid, or give logits and loss="bce-with-logits".',
    ),
    nn.SoftMarginLoss: ("logits", _NOT_SIGNED, "Leave out the model's last activation."),
    nn.PoissonNLLLoss: (
        "the logarithms of rates",
        PROBABILITIES | {Kind.POSITIVE},
        "Leave out the model's last activation, or set log_input=False.",
    ),
}


class Outputs:
    """What `run` makes of a module's copy. Each mode's kind is found when it is first asked for."""

    def __init__(self, module: nn.Module, run: Callable[[nn.Module], Any]) -> None:
        self._module, self._run = module, run
        self._kinds: dict[Mode, Kind] = {}

    @cached_property
    def _network(self) -> Network:
        return Network(self._module, "cpu")

    def kind(self, mode: Mode = "eval") -> Kind:
        if mode not in self._kinds:
            start = self._network.flat.clone()
            self._network.set_mode(mode)
            self._kinds[mode] = self._find(start)
            self._network.flat.copy_(start)
        return self._kinds[mode]

    def check(self, loss: nn.Module, values: Tensor) -> None:
        """Warn if one of torch's losses expects another kind. It is still the user's loss."""
        if type(loss) not in _EXPECTED or not getattr(loss, "log_input", True):
            return
        expected, wrong, way_out = _EXPECTED[type(loss)]
        if isinstance(loss, nn.KLDivLoss) and _sums_to_one(values.exp(), axis=-1):
            return
        for mode in ("train", "eval"):
            if (kind := self.kind(mode)) in wrong:
                when = "" if mode == "train" else "in evaluation mode, which gives the figures, "
                message = (
                    f"{when}the model's outputs are {kind.value}, but {type(loss).__name__} "
                    f"expects {expected}. {way_out}"
                )
                if isinstance(loss, nn.BCELoss) and ((values < 0) | (values > 1)).any():
                    raise InputError(message)
                warnings.warn(message, stacklevel=2)
                return

    def _find(self, start: Tensor) -> Kind:
        """By what holds under any weights: a fresh model's logits may look like probabilities."""
        values = self._run(self._network.module)
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            return Kind.UNKNOWN
        if _ends_in_sigmoid(values):
            return Kind.SIGMOID
        low, high, seen, softmax, log_softmax = math.inf, -math.inf, 0, True, True
        for trial in range(_TRIALS):
            if not (values := values.detach()).isnan().all():
                least, most = values.nan_to_num(0, 0, 0).aminmax()
                low, high, seen = min(low, float(least)), max(high, float(most)), seen + 1
                softmax = softmax and low >= 0 and _sums_to_one(values)
                log_softmax = log_softmax and _sums_to_one(values.exp())
                if (softmax or log_softmax) and seen > 2:
                    return Kind.SOFTMAX if softmax else Kind.LOG_SOFTMAX
                if low < 0 < high and not log_softmax:
                    return Kind.LOGITS
            self._network.flat.copy_(start + 0.3 * 10 ** (trial % 4) * torch.randn_like(start))
            try:
                with torch.no_grad():
                    values = self._run(self._network.module)
            except REFUSALS:  # of these weights
                values = torch.tensor(math.nan)
        if seen < _TRIALS / 2 or high - low < 0.5:
            return Kind.UNKNOWN
        return Kind.NEGATIVE if low < 0 else Kind.SIGMOID if high <= 1 + 1e-4 else Kind.POSITIVE


def _sums_to_one(values: Tensor, axis: int = 1) -> bool:
    """With room for the small number that is often added before a logarithm."""
    if values.ndim < 2 or values.shape[axis] < 2:
        return False
    return not ((values.sum(axis) - 1).abs() > 0.01).any()


def _ends_in_sigmoid(values: Tensor) -> bool:
    node = values.grad_fn
    while node is not None and node.name().startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("SigmoidBackward")
