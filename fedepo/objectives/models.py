"""The models that a scenario can name. Torch is imported only when one is built."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from fedepo.errors import InputError, lookup
from fedepo.settings import Count, Fraction, NonNegative, Settings

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class Model(Settings, ABC):
    """A recipe for a torch module."""

    #: Whether the module takes each sample as one flat vector.
    flat: ClassVar[bool] = True

    #: Adds (l2 / 2)·‖w‖², over all trained parameters, to every client's loss.
    l2: NonNegative = 0.0

    @abstractmethod
    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        """A new module for samples of the given shape."""


@dataclass(frozen=True)
class Linear(Model):
    """One linear layer that starts at zero: least squares, or softmax regression on classes."""

    name = "linear"

    l2: NonNegative = 0.001

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from torch import nn

        layer = nn.Linear(math.prod(shape), outputs)
        for parameter in layer.parameters():
            nn.init.zeros_(parameter)
        return layer


@dataclass(frozen=True)
class Logistic(Linear):
    """Softmax regression with one output per class, starting at zero."""

    name = "logistic"


@dataclass(frozen=True)
class Auto(Linear):
    """The default: `logistic` for classes, `linear` for a numeric label."""

    name = "auto"


@dataclass(frozen=True)
class MLP(Model):
    """Fully connected layers with ReLU between them."""

    name = "mlp"

    hidden: tuple[Count, ...] | Count = (200,)
    dropout: Fraction = 0.0

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from torch import nn

        layers: list[nn.Module] = []
        width = math.prod(shape)
        for units in self.hidden if isinstance(self.hidden, tuple) else (self.hidden,):
            layers += [nn.Linear(width, units), nn.ReLU()]
            layers += [nn.Dropout(self.dropout)] if self.dropout else []
            width = units
        return nn.Sequential(*layers, nn.Linear(width, outputs))


@dataclass(frozen=True)
class CNN(Model):
    """Blocks of a 3 × 3 convolution, ReLU and 2 × 2 max-pooling, then a linear layer."""

    name = "cnn"
    flat = False

    channels: tuple[Count, ...] = (8, 16)

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from torch import nn

        if len(shape) != 3:
            raise InputError(
                f'model.kind "cnn" needs images, but a sample has shape {shape}. Try "mlp".'
            )
        layers: list[nn.Module] = []
        depth, height, width = shape
        for channels in self.channels:
            layers += [nn.Conv2d(depth, channels, 3, padding=1), nn.ReLU()]
            layers += [nn.MaxPool2d(2, ceil_mode=True)]
            depth, height, width = channels, (height + 1) // 2, (width + 1) // 2
        return nn.Sequential(*layers, nn.Flatten(), nn.Linear(depth * height * width, outputs))


MODELS: dict[str, type[Model]] = {model.name: model for model in (Auto, Logistic, Linear, MLP, CNN)}


def model_from_table(table: Mapping[str, Any], folder: Path) -> Model:
    """The model of a `[model]` table. `folder` is where the scenario lies."""
    settings = dict(table)
    kind = lookup("model.kind", settings.pop("kind", Auto.name), MODELS)
    return kind.from_table(settings, "model")
