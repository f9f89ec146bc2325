"""Three ways to hold the local models of many clients at once, so that they step together."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.network import Network
from fedepo.objectives.neural.plain import plain_layers

_MOST_STACKED_PARAMETERS = 50_000  # beyond it the copies leave the cache, and a loop is faster
_MOST_FACTORS_PER_PARAMETER = 0.75  # about where products with them cost what copies do
#: Other layers are left to the loop. Under vmap, an Embedding's padding row would be trained.
_STACKABLE = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.LayerNorm, nn.GroupNorm)


class Cohort(ABC):
    """The models w_k of `count` clients, who start at the network's w and see `rows` rows each."""

    @abstractmethod
    def __init__(self, network: Network, count: int, rows: int) -> None: ...

    @staticmethod
    @abstractmethod
    def numbers(network: Network, rows: int) -> int | None:
        """How many numbers it keeps per client, or None where it does not apply or pay."""

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """The outputs for equal batches, laid one client after another, each from its model."""

    @abstractmethod
    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        """w_k ← decay_k · w_k − ∂loss/∂w_k, for a loss from the last `forward`."""

    @abstractmethod
    def updates(self, weights: Tensor | None) -> Tensor:
        """Σ weights_k (w − w_k), or one row per client."""

    @abstractmethod
    def squared_distances(self, scale: float) -> Tensor:
        """‖scale · w − w_k‖² for each client."""


class Stacked(Cohort):
    """One copy of the parameters per client, under `torch.vmap`. For small models."""

    def __init__(self, network: Network, count: int, rows: int) -> None:
        self._network, self._count = network, count
        self._models = {
            name: parameter.detach().expand(count, *parameter.shape).clone().requires_grad_()
            for name, parameter in network.module.named_parameters()
            if parameter.requires_grad
        }

    @staticmethod
    def numbers(network: Network, rows: int) -> int | None:
        known = all(
            type(layer) in _STACKABLE
            for layer in network.layers.values()
            if any(parameter.requires_grad for parameter in layer.parameters(recurse=False))
        )
        size = len(network.flat)
        return 3 * size if known and size <= _MOST_STACKED_PARAMETERS else None

    def forward(self, x: Tensor) -> Tensor:
        def one(model: dict[str, Tensor], batch: Tensor) -> Tensor:
            return torch.func.functional_call(self._network.module, model, (batch,))

        with warnings.catch_warnings(action="error"):  # vmap warns where it has to loop
            return torch.vmap(one)(self._models, x.unflatten(0, (self._count, -1))).flatten(0, 1)

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        # Plain autograd from outside the vmap: `torch.func.grad` is slow to import.
        models = list(self._models.values())
        parts = torch.autograd.grad(loss, models, allow_unused=True)
        for model, part in zip(models, parts, strict=True):
            if decay is not None:
                model.data.mul_(decay.view(-1, *[1] * (model.ndim - 1)))
            if part is not None:
                model.data.sub_(part)

    def updates(self, weights: Tensor | None) -> Tensor:
        rows = self._network.flat - self._rows()
        return rows if weights is None else weights @ rows

    def squared_distances(self, scale: float) -> Tensor:
        return (scale * self._network.flat - self._rows()).square().sum(1)

    def _rows(self) -> Tensor:
        return torch.cat([each.data.reshape(self._count, -1) for each in self._models.values()], 1)


class Factored(Cohort):
    """Stacks of linear layers whose clients see few rows. No client's weights are ever formed.

    A layer's gradient is a sum of outer products, one per row. So after any number of steps

        W_k = c_k W − D_kᵀ X_k        x W_kᵀ = c_k x Wᵀ − (x X_kᵀ) D_k

    where X_k holds the layer's inputs so far, D_k the gradients at its outputs, and c_k the
    weight decay. The large product x Wᵀ is shared by all the clients.
    """

    def __init__(self, network: Network, count: int, rows: int) -> None:
        self._flat, self._layers = network.flat, plain_layers(network.module) or []
        self._factors = {
            layer: _Factors(layer, count, rows) for layer in _linear_layers(network) or []
        }
        self._scale = network.flat.new_ones(count)

    @staticmethod
    def numbers(network: Network, rows: int) -> int | None:
        if (layers := _linear_layers(network)) is None:
            return None
        factors = rows * sum(layer.in_features + layer.out_features for layer in layers)
        if factors > _MOST_FACTORS_PER_PARAMETER * len(network.flat):
            return None
        return 2 * factors + len(layers) * rows**2

    def forward(self, x: Tensor) -> Tensor:
        for layer in self._layers:
            x = self._factors[layer].forward(x, self._scale) if layer in self._factors else layer(x)
        return x

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        parts = torch.autograd.grad(loss, [each.tap for each in self._factors.values()])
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
        _, features = x.shape  # with more axes, a row would have more than one outer product
        x = x.reshape(len(scale), -1, features)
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


class Chained(Cohort):
    """Stacks of linear layers with a copy of the weights per client, stepped in place.

    On a small batch, writing a wide layer's gradient out and reading it back would cost more
    than the product itself, so each product is added straight into the weights.
    """

    def __init__(self, network: Network, count: int, rows: int) -> None:
        self._flat, self._layers = network.flat, plain_layers(network.module) or []
        self._count = count
        self._weights: dict[nn.Module, list[Tensor]] = {
            layer: [each.detach().expand(count, *each.shape).clone() for each in layer.parameters()]
            for layer in _linear_layers(network) or []
        }
        self._all = [each for own in self._weights.values() for each in own]
        self._starts = network.views
        self._seen: list[tuple[Tensor, Tensor]] = []

    @staticmethod
    def numbers(network: Network, rows: int) -> int | None:
        return None if _linear_layers(network) is None else 2 * len(network.flat)

    def forward(self, x: Tensor) -> Tensor:
        self._seen = []
        for layer in self._layers:
            if layer not in self._weights:
                x = layer(x)
                continue
            weight, *bias = self._weights[layer]
            inputs = x.reshape(self._count, -1, x.shape[-1])
            outputs = (
                torch.baddbmm(bias[0][:, None], inputs, weight.mT) if bias else inputs @ weight.mT
            )
            self._seen.append((inputs.detach(), outputs.requires_grad_()))
            x = outputs.view(*x.shape[:-1], -1).clone()  # the next layer may work in place
        return x

    def step(self, loss: Tensor, decay: Tensor | None) -> None:
        slopes = torch.autograd.grad(loss, [outputs for _, outputs in self._seen])
        if decay is not None:
            for each in self._all:
                each.mul_(decay.view(-1, *[1] * (each.ndim - 1)))
        layers = zip(self._weights.values(), self._seen, slopes, strict=True)
        for (weight, *bias), (inputs, _), slope in layers:
            weight.baddbmm_(slope.mT, inputs, alpha=-1)
            for each in bias:
                each.sub_(slope.sum(1))

    def updates(self, weights: Tensor | None) -> Tensor:
        return torch.cat(
            [each if weights is None else weights @ each for each in self._moves(1)], -1
        )

    def squared_distances(self, scale: float) -> Tensor:
        return torch.stack([each.norm(dim=1) for each in self._moves(scale)]).square().sum(0)

    def _moves(self, scale: float) -> Iterator[Tensor]:
        for start, each in zip(self._starts, self._all, strict=True):
            yield (scale * start - each).flatten(1)


def _linear_layers(network: Network) -> list[nn.Linear] | None:
    """The trained layers, if w is just the weights and biases of a chain's linear layers."""
    layers, held = [], []
    for layer in plain_layers(network.module) or []:
        if any(parameter.requires_grad for parameter in layer.parameters()):
            if type(layer) is not nn.Linear:
                return None
            layers.append(layer)
            held += [id(each) for each in (layer.weight, layer.bias) if each is not None]
    return layers if held == [id(each) for each in network.parameters] else None
