"""Takes the scores out of what a model returns."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedepo.objectives.neural.batches.batch import Batch, call


def field_of(outputs: Any, name: str) -> Tensor | None:
    found = outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)
    return found if isinstance(found, Tensor) else None


def logits_of(outputs: Any) -> Any:
    return outputs if (logits := field_of(outputs, "logits")) is None else logits


def with_logits(outputs: Any, logits: Tensor) -> Any:
    """A copy of a model's outputs that holds other logits."""
    if isinstance(outputs, Tensor):
        return logits
    if hasattr(outputs, "_replace"):
        return outputs._replace(logits=logits)
    changed = copy.copy(outputs)
    if isinstance(changed, dict):
        changed["logits"] = logits
    else:
        object.__setattr__(changed, "logits", logits)  # it may be a frozen dataclass
    return changed


@dataclass(frozen=True)
class Logits:
    """A `Criterion.forward` that gives the outputs' `.logits`, with the classes on axis 1."""

    #: Whether the model has the classes last, as for the tokens of a sequence.
    classes_last: bool = False
    #: Whether the model gives probabilities. Their logarithms are logits.
    log: bool = False

    def __call__(self, model: Callable[..., Any], batch: Batch) -> Tensor:
        scores: Tensor = logits_of(call(model, batch.inputs))
        scores = scores.movedim(-1, 1) if self.classes_last else scores
        return scores.clamp_min(torch.finfo(scores.dtype).tiny).log() if self.log else scores


def has_classes_last(scores: Tensor, y: Any) -> bool:
    labels = isinstance(y, Tensor) and not y.is_floating_point()
    return labels and scores.ndim == 3 and scores.shape[:2] == y.shape and scores.shape[2] > 1
