"""Local SGD that keeps each client's change to a linear layer as two thin factors."""

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.gradients.strategy import LocalSGDStrategy
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.layers import linear_input_shapes, linear_layers, plain_layers

_MOST_FACTORS_PER_PARAMETER = 0.75  # about where products with them cost what copies do


class LowRank(LocalSGDStrategy):
    """Stacks of linear layers whose clients see few rows. No client's weights are ever formed.

    A layer's gradient is a sum of outer products, one per row. So after any number of steps

        W_k = c_k W − D_kᵀ X_k        x W_kᵀ = c_k x Wᵀ − (x X_kᵀ) D_k

    where X_k holds the layer's inputs so far, D_k the gradients at its outputs, and c_k the
    weight decay. The large product x Wᵀ is shared by all the clients.
    """

    def __init__(self, network: Network, count: int, rows: int) -> None:
        self._flat, self._layers = network.flat, plain_layers(network.module) or []
        self._factors = {layer: _Factors(layer, count, rows) for layer in linear_layers(network)}
        self._scale = network.flat.new_ones(count)

    @classmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        # With more axes, a row would have more than one outer product.
        shapes = linear_input_shapes(network, sample.inputs)
        return bool(shapes) and all(each[:-1] == (len(sample),) for each in shapes)

    @staticmethod
    def numbers(network: Network, rows: int) -> int | None:
        layers = linear_layers(network)
        factors = rows * sum(layer.in_features + layer.out_features for layer in layers)
        if factors > _MOST_FACTORS_PER_PARAMETER * len(network.flat):
            return None
        return 2 * factors + len(layers) * rows**2

    def forward(self, x: Tensor) -> Tensor:
        for layer in self._layers:
            x = self._factors[layer].forward(x, self._scale) if layer in self._factors else layer(x)
        return x

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        taps = [each.tap for each in self._factors.values()]
        parts = torch.autograd.grad(loss, taps, materialize_grads=True)
        for factors, part in zip(self._factors.values(), parts, strict=True):
            factors.record(part, decay)
        if decay is not None:
            self._scale = self._scale * decay

    def updates(self, weights: Tensor | None) -> Tensor:
        parts = [part for each in self._factors.values() for part in each.products(weights)]
        shrinkage = (1 - self._scale)[:, None] if weights is None else weights @ (1 - self._scale)
        return torch.cat(parts, -1).addcmul_(shrinkage, self._flat)

    def squared_distances(self, scale: float) -> Tensor:
        rest = scale - self._scale
        total = rest.square() * (self._flat @ self._flat)
        for factors in self._factors.values():
            total += factors.squared_terms(rest)
        return total.clamp(min=0)


class _Factors:
    """X_k and D_k of one layer. The bias is the weight of an input that is always 1."""

    def __init__(self, layer: nn.Linear, count: int, rows: int) -> None:
        self._weight = layer.weight.detach()
        self._bias = None if layer.bias is None else layer.bias.detach()
        self._inputs = self._weight.new_empty(count, rows, layer.in_features)
        self._gradients = self._weight.new_empty(count, rows, layer.out_features)
        #: X_k Wᵀ and X_k X_kᵀ. The forward passes give them, and the norms need them.
        self._shared = torch.empty_like(self._gradients)
        self._gram = self._weight.new_empty(count, rows, rows)
        self._seen = 0

    def forward(self, x: Tensor, scale: Tensor) -> Tensor:
        x = x.reshape(len(scale), -1, x.shape[1])
        old, new = self._seen, self._seen + x.shape[1]
        shared = nn.functional.linear(x, self._weight, self._bias)
        self._inputs[:, old:new], self._shared[:, old:new] = x.detach(), shared.detach()
        gram = x @ self._inputs[:, :new].mT + (self._bias is not None)
        self._gram[:, old:new, :new] = gram.detach()
        self._gram[:, :old, old:new] = gram.detach()[:, :, :old].mT
        #: Its gradient is that of the outputs, even if the next layer overwrites them.
        self.tap = torch.zeros_like(shared, requires_grad=True)
        outputs = self.tap.addcmul(scale[:, None, None], shared)
        return outputs.baddbmm(gram[:, :, :old], self._gradients[:, :old], alpha=-1).flatten(0, 1)

    def record(self, gradient: Tensor, decay: Tensor | None) -> None:
        old, self._seen = self._seen, self._seen + gradient.shape[1]
        if decay is not None:
            self._gradients[:, :old] *= decay[:, None, None]
        self._gradients[:, old : self._seen] = gradient

    def products(self, weights: Tensor | None) -> list[Tensor]:
        """D_kᵀ X_k for the weight and the bias, flat: per client, or their weighted sum."""
        inputs, gradients = self._inputs[:, : self._seen], self._gradients[:, : self._seen]
        if weights is not None:
            inputs = inputs.flatten(0, 1)
            gradients = (weights[:, None, None] * gradients).flatten(0, 1)
        weight = (gradients.mT @ inputs).flatten(-2)
        return [weight] if self._bias is None else [weight, gradients.sum(-2)]

    def squared_terms(self, factor: Tensor) -> Tensor:
        """‖factor_k W + D_kᵀ X_k‖² − ‖factor_k W‖²."""
        seen = self._seen
        gradients = self._gradients[:, :seen]
        own = (self._gram[:, :seen, :seen] * (gradients @ gradients.mT)).sum((1, 2))
        return own + 2 * factor * (gradients * self._shared[:, :seen]).sum((1, 2))
