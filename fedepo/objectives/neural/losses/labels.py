"""Reads targets as class labels."""

from collections.abc import Sequence

from torch import Tensor

#: The label that does not count, in torch and in Hugging Face's collators.
IGNORED = -100


def labels_for(outputs: Tensor, targets: Tensor) -> Tensor:
    labels = targets.long()
    if targets.is_floating_point() and not (labels == targets).all():
        raise ValueError("class labels should be whole numbers")
    return labels.reshape(len(targets), *outputs.shape[2:])


def has_labels(outputs: Tensor, y: Tensor) -> bool:
    return squeezed(y.shape) == squeezed(outputs.shape[:1] + outputs.shape[2:])


def squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
