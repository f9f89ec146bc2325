"""Chooses how a network's forward pass runs. The choice changes only the rounding."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from fedepo.objectives.neural.model import onednn
from fedepo.objectives.neural.model.channels_last import in_channels_last
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.layers import plain_layers, pooling_first, trained_layers
from fedepo.objectives.neural.model.probe import ModelProfile


def fastest_forward(network: Network, profile: ModelProfile) -> Callable[..., Any]:
    """The network's module, or an equivalent of it."""
    if network.device.type != "cpu":
        return network.module
    given = plain_layers(network.module) or []
    layers, trained = pooling_first(given), [] if profile.mixes else trained_layers(network.module)
    linear = [each for each in trained if isinstance(each, nn.Linear)]

    def chain(input: Tensor) -> Tensor:  # torch's name, for samples that are dicts
        x = input
        for layer in layers:
            x = onednn.linear(x, layer.weight, layer.bias) if layer in linear else layer(x)
        return x

    model = chain if linear or layers != given else network.module
    return model if profile.keeps_layout else in_channels_last(model)
