"""Gives a module's lazy layers their shapes, and checks its outputs against a scenario's data."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from fedepo.errors import InputError
from fedepo.objectives.neural import generators
from fedepo.objectives.neural.network import Network
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.traits import trial
from fedepo.randomness import Purpose, stream


def fill_lazy_layers(module: nn.Module, rows: Rows, names: Sequence[str], seed: int) -> None:
    """Their weights derive from the seed."""

    @torch.no_grad()
    def fill(x: Tensor, y: Tensor) -> None:
        generators.seed_all(int(stream(seed, Purpose.MODEL).integers(2**32)))
        modes = {layer: layer.training for layer in module.modules()}
        module.eval()(x)
        for layer, training in modes.items():
            layer.training = training

    if any(map(is_lazy, module.parameters())):
        trial(fill, rows, names)


def check_outputs(module: nn.Module, outputs: int, rows: Rows, names: Sequence[str]) -> None:
    """Spare outputs would train without complaint, and then be predicted as classes."""

    @torch.no_grad()
    def check(x: Tensor, y: Tensor) -> None:
        found = Network(module, "cpu").module(x)
        if not isinstance(found, Tensor):
            given = f"a {type(found).__name__}"
        elif found.shape == (len(x), outputs) or (outputs == 1 and found.shape == (len(x),)):
            return
        else:
            given = f"shape {tuple(found.shape)}"
        raise InputError(
            f"model.kind: for {len(x)} rows the model returns {given}, but this data needs shape "
            f"{(len(x), outputs)}: one output per class, or one for regression. A factory with an "
            "argument named `outputs` is told that number."
        )

    trial(check, rows, names)
