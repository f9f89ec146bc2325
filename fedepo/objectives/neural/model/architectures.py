"""Torchvision's classifiers, fitted to the data's images. No weights are ever downloaded."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torchvision import models

from fedepo.errors import InputError

#: The sides to which an image is enlarged, in turn, until the architecture accepts it.
_SIDES = (32, 64, 96, 224)
_WITH_AUXILIARY_OUTPUTS = ("googlenet", "inception_v3")


def names() -> list[str]:
    return models.list_models(module=models)


@dataclass
class _FitImages:
    """A forward pre-hook. Unlike a wrapping module it leaves the state dict as torchvision's."""

    size: tuple[int, ...]

    def __call__(self, module: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        (images,) = inputs
        if images.shape[2:] != self.size:
            images = nn.functional.interpolate(images, self.size, mode="bilinear")
        return images.expand(-1, 3, -1, -1)


def build(name: str, shape: tuple[int, ...], outputs: int) -> nn.Module:
    """The architecture, with grey images repeated to three channels and small ones enlarged."""
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise InputError(
            f'model.kind "{name}" needs images with 1 or 3 channels, but a sample has shape '
            f'{shape}. Try "mlp".'
        )
    extra: dict[str, Any] = {}
    if name in _WITH_AUXILIARY_OUTPUTS:
        extra = {"aux_logits": False, "init_weights": True}
    module = models.get_model(name, weights=None, num_classes=outputs, **extra).eval()
    hook = _FitImages(shape[1:])
    module.register_forward_pre_hook(hook)
    for hook.size in [shape[1:], *((side, side) for side in _SIDES if side > min(shape[1:]))]:
        try:
            with torch.no_grad():
                module(torch.zeros(1, *shape))
        except (RuntimeError, AssertionError, ValueError):
            continue
        return module.train()
    raise InputError(f'model.kind "{name}" cannot take images of shape {shape}. Try "resnet18".')
