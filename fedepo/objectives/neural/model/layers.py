"""Recognises modules that do just what their type says, so that facts about them are certain."""

from typing import Any

import torch
from torch import nn

from fedepo.objectives.neural.model.flat import Network, trained_parameters


def is_plain(module: nn.Module) -> bool:
    """Whether no hook and no replaced method alters the module itself."""
    return not (
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or "forward" in vars(module)
    )


def plain_layers(module: nn.Module) -> list[nn.Module] | None:
    """The layers in running order, with nested `Sequential`s opened. None if any is altered."""
    if not is_plain(module):
        return None
    if type(module) is not nn.Sequential:
        return [module]
    layers = []
    for child in module:
        if (inner := plain_layers(child)) is None:
            return None
        layers += inner
    return layers


def pooling_first(layers: list[nn.Module]) -> list[nn.Module]:
    """An equal chain, in which a ReLU follows its max-pooling and so has fewer numbers to clip."""
    layers = list(layers)
    for at in range(len(layers) - 1):
        if (type(layers[at]), type(layers[at + 1])) == (nn.ReLU, nn.MaxPool2d):
            layers[at], layers[at + 1] = layers[at + 1], layers[at]
    return layers


def affine_layers(module: nn.Module) -> list[nn.Module] | None:
    """The module's layers, if it is for certain one `Linear` with nothing but reshaping."""
    layers = plain_layers(module) or []
    harmless = (nn.Flatten, nn.Identity)
    alone = [type(each) for each in layers if type(each) not in harmless] == [nn.Linear]
    return layers if alone else None


def trained_layers(module: nn.Module) -> list[nn.Module]:
    """In order, if w is just the weights and biases of a chain's `Linear` and `Conv2d` layers."""
    layers, held = [], []
    for layer in plain_layers(module) or []:
        if any(parameter.requires_grad for parameter in layer.parameters()):
            if type(layer) not in (nn.Linear, nn.Conv2d):
                return []
            layers.append(layer)
            held += [id(each) for each in (layer.weight, layer.bias) if each is not None]
    return layers if held == [id(each) for each in trained_parameters(module)] else []


@torch.no_grad()
def input_shapes(network: Network, inputs: Any) -> dict[nn.Module, torch.Size]:
    """The shape that each of the `trained_layers` is given, if the model takes one tensor."""
    if not (isinstance(inputs, torch.Tensor) and (trained := trained_layers(network.module))):
        return {}
    x, shapes = inputs.to(network.device, copy=True), {}
    for layer in plain_layers(network.module) or []:
        if layer in trained:
            shapes[layer] = x.shape
        x = layer(x)
    return shapes
