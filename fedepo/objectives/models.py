"""The models that a scenario can name. Torch is imported only when one is built."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from fedepo import plugins
from fedepo.config import Config, Fraction, NonNegative, Size, at_most
from fedepo.errors import InputError, lookup
from fedepo.memory import require_memory

if TYPE_CHECKING:
    from torch import nn

Layers = Annotated[tuple[Size, ...], at_most(10_000)]
#: The module and its gradient in float32; the server's first, last and next model in float64.
_BYTES_PER_PARAMETER = 32


@dataclass(frozen=True)
class Model(Config, ABC):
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

        _require_room(math.prod(shape) * outputs, "model", "Use fewer features or classes.")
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

    hidden: Layers | Size = (200,)
    dropout: Fraction = 0.0

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from torch import nn

        hidden = self.hidden if isinstance(self.hidden, tuple) else (self.hidden,)
        widths = [math.prod(shape), *hidden, outputs]
        parameters = sum((width + 1) * units for width, units in pairwise(widths))
        _require_room(parameters, "model.hidden", "Use fewer or narrower layers.")
        layers: list[nn.Module] = []
        for width, units in pairwise(widths[:-1]):
            layers += [nn.Linear(width, units), nn.ReLU()]
            layers += [nn.Dropout(self.dropout)] if self.dropout else []
        return nn.Sequential(*layers, nn.Linear(widths[-2], outputs))


@dataclass(frozen=True)
class CNN(Model):
    """Blocks of a 3 × 3 convolution, ReLU and 2 × 2 max-pooling, then a linear layer."""

    name = "cnn"
    flat = False

    channels: Layers = (8, 16)

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from torch import nn

        if len(shape) != 3:
            raise InputError(
                f'model.kind "cnn" needs images, but a sample has shape {shape}. Try "mlp".'
            )
        depths = [shape[0], *self.channels]
        pooled = depths[-1] * math.prod(-(-side // 2 ** len(self.channels)) for side in shape[1:])
        parameters = sum((9 * depth + 1) * channels for depth, channels in pairwise(depths))
        _require_room(parameters + pooled * outputs, "model.channels", "Use fewer.")
        layers: list[nn.Module] = []
        for depth, channels in pairwise(depths):
            layers += [nn.Conv2d(depth, channels, 3, padding=1), nn.ReLU()]
            layers += [nn.MaxPool2d(2, ceil_mode=True)]
        return nn.Sequential(*layers, nn.Flatten(), nn.Linear(pooled, outputs))


@dataclass(frozen=True, kw_only=True)
class _Foreign(Model):
    """A model from elsewhere, whose name is not fixed by its class."""

    flat = False

    kind: str

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "name", self.kind)


@dataclass(frozen=True, kw_only=True)
class Architecture(_Foreign):
    """One of torchvision's classifiers, such as `resnet18`, with random weights."""

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        from fedepo.objectives.neural.model import architectures

        return architectures.build(self.kind, shape, outputs)


@dataclass(frozen=True, kw_only=True)
class Factory(_Foreign):
    """The module that a user's function or class makes, named as `module:factory`."""

    #: The table's other keys, which the factory receives by name.
    arguments: dict[str, Any] = field(default_factory=dict)

    def to_table(self) -> dict[str, Any]:
        return {"kind": self.kind, "l2": self.l2, **self.arguments}

    def build(self, shape: tuple[int, ...], outputs: int) -> "nn.Module":
        import torch

        from fedepo.objectives.neural import rng

        place = f'model.kind "{self.kind}"'
        with rng.preserved():  # a file that sets a seed must not override the scenario's
            factory = plugins.load(self.kind, "model.kind")
        if isinstance(factory, torch.nn.Module) or not callable(factory):
            raise InputError(f"{place} should name a function or a class that makes the model.")
        arguments = self._arguments(factory, {"shape": shape, "outputs": outputs}, place)
        with rng.preserved():
            rng.seed_all(torch.initial_seed())
            try:
                module = factory(**arguments)
            except Exception as error:
                raise InputError(f"{place} raised {type(error).__name__}: {error}") from error
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"{place} returned {type(module).__name__}, not a torch.nn.Module.")
        return module

    def _arguments(self, factory: Any, offered: dict[str, Any], place: str) -> dict[str, Any]:
        signature = inspect.signature(factory)
        taken = {key: value for key, value in offered.items() if key in signature.parameters}
        arguments = taken | self.arguments
        try:
            signature.bind_partial(**arguments)  # an unknown key is the likelier cause
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"{place}: {error}. A factory is given `shape` and `outputs` if it has arguments "
                "of these names, and the other keys of [model]."
            ) from None
        return arguments


MODELS: dict[str, type[Model]] = {model.name: model for model in (Auto, Logistic, Linear, MLP, CNN)}


def _require_room(parameters: int, key: str, way_out: str) -> None:
    place = f"{key}: a model of {parameters:,} parameters"
    require_memory(_BYTES_PER_PARAMETER * parameters, place, way_out)


def model_from_table(table: Mapping[str, Any], folder: Path) -> Model:
    """The model of a `[model]` table. `folder` is where the scenario lies."""
    settings = dict(table)
    kind = settings.pop("kind", Auto.name)
    if isinstance(kind, str) and ":" in kind:
        reference = plugins.anchor(plugins.anchor(kind, folder), Path.cwd())
        own = {"kind": reference, "l2": settings.pop("l2", 0.0), "arguments": settings}
        return Factory.from_table(own, "model")
    choices = MODELS
    if isinstance(kind, str) and kind not in MODELS:
        from fedepo.objectives.neural.model import architectures

        choices = MODELS | dict.fromkeys(architectures.names(), Architecture)
    chosen = lookup("model.kind", kind, choices)
    return chosen.from_table(settings if kind in MODELS else dict(table), "model")
