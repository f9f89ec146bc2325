"""Finds the targets that a callable loss leaves out, such as padding, from its gradient.

Trained outputs may have no gradient because they are right, so the loss is tried on made-up ones.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from fedepo.objectives.neural.losses.labels import IGNORED, labels_for
from fedepo.objectives.neural.model.probe import REFUSALS

PerRow = Callable[[Tensor, Tensor], Tensor]

#: A loss that keeps only its hardest terms shows more of them with each try.
_TRIES = 32


def without_ignored_labels(loss: PerRow, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs, and the labels with `IGNORED` wherever the loss favours no class."""
    labels = labels_for(outputs, targets)
    valid, right = _one_hot(outputs, labels)
    counted = torch.zeros_like(valid)
    for _ in range(_TRIES):
        slopes = _slopes(loss, _even(outputs) * (1 + right * counted[:, None]), targets)
        more = valid & ~counted & _uneven(slopes)
        counted |= more
        if not more.any() or counted.equal(valid):
            return outputs, labels.where(counted, IGNORED)
    return outputs, labels.where(valid, IGNORED)


def favours_labels(loss: PerRow, outputs: Tensor, targets: Tensor) -> bool:
    """Whether each output is drawn to its own label, and not to the next token's, say."""
    valid, right = _one_hot(outputs, labels_for(outputs, targets))
    try:
        slopes = _slopes(loss, _even(outputs), targets)
    except REFUSALS:
        return False
    drawn = valid & _uneven(slopes)
    return bool(drawn.any() and ((slopes * right).sum(1) <= slopes.amin(1))[drawn].all())


def without_ignored_values(loss: PerRow, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs, and the targets with NaN wherever no output changes the loss."""
    values = targets.to(outputs).reshape(outputs.shape)
    far = 10 * (1 + values.nan_to_num(0, 0, 0).abs().max())
    # Not all alike, since a loss on differences would then have slopes that cancel.
    jitter = 1 + 0.3 * torch.rand(outputs.shape, generator=torch.Generator().manual_seed(0))
    found = []
    for made_up in (0.3, 0.7, far, -far):
        try:
            slopes = _slopes(loss, made_up * jitter.to(outputs), targets)
        except REFUSALS:  # beyond its range
            continue
        if slopes[values.isfinite()].isfinite().all() and slopes.any():
            found.append(slopes != 0)
    # Where that depends on the outputs, as under a margin, it is no mask.
    if found and not all(each.equal(found[0]) for each in found):
        return outputs, targets
    counted = _slopes(loss, outputs, targets).nan_to_num(0) != 0
    counted = counted | found[0] if found else counted
    return outputs, targets.cpu().double().where(counted.cpu().reshape(targets.shape), torch.nan)


def _slopes(loss: PerRow, outputs: Tensor, targets: Tensor) -> Tensor:
    with torch.enable_grad():
        outputs = outputs.detach().requires_grad_()
        value = loss(outputs.clone(), targets.clone())[0]
        if not value.requires_grad:
            return torch.zeros_like(outputs)
        return torch.autograd.grad(value, outputs, materialize_grads=True)[0]


def _even(outputs: Tensor) -> Tensor:
    """Outputs that prefer no class, whether they are read as logits or as probabilities."""
    return torch.full_like(outputs, 1 / outputs.shape[1])


def _uneven(slopes: Tensor) -> Tensor:
    return slopes.amax(1) - slopes.amin(1) > 1e-4 * slopes.abs().amax(1)


def _one_hot(outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Which labels name a class, and a mask like the outputs that is true at each one's."""
    classes = torch.arange(outputs.shape[1], device=labels.device)
    right = labels[:, None] == classes.view(-1, *[1] * (labels.ndim - 1))
    return right.any(1), right
