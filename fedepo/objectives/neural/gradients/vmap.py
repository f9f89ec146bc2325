"""Local SGD on copies of any small model, under `torch.vmap`."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.gradients.strategy import LocalSGDStrategy
from fedepo.objectives.neural.model.flat import Network

_MOST_PARAMETERS = 50_000  # beyond it the copies leave the cache, and a loop is faster
#: Other layers are left to the loop. Under vmap, an Embedding's padding row would be trained.
_STACKABLE = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.LayerNorm, nn.GroupNorm)


class Vmap(LocalSGDStrategy):
    """One copy of the parameters per client."""

    def __init__(self, network: Network, sample: Batch, count: int, rows: int) -> None:
        self._network, self._count = network, count
        self._models = {
            name: parameter.detach().expand(count, *parameter.shape).clone().requires_grad_()
            for name, parameter in network.module.named_parameters()
            if parameter.requires_grad
        }

    @classmethod
    def supports(cls, network: Network, sample: Batch) -> bool:
        known = all(
            type(layer) in _STACKABLE
            for layer in network.layers.values()
            if any(parameter.requires_grad for parameter in layer.parameters(recurse=False))
        )
        # `functional_call` would leave its copies in a layer that has two names.
        named = network.module.named_modules(remove_duplicate=False)
        trained = [layer for _, layer in named if type(layer) in _STACKABLE]
        if not known or len(set(trained)) < len(trained) or len(network.flat) > _MOST_PARAMETERS:
            return False
        try:  # torch has no other way to ask
            copies = cls(network, sample, 1, len(sample))
            outputs = copies.forward(sample.map(lambda x: x.to(network.device, copy=True)).inputs)
            copies.step(outputs.sum(), None)
        except (RuntimeError, Warning):  # such as a branch on the data
            return False
        return True

    @staticmethod
    def numbers(network: Network, sample: Batch, rows: int) -> int:
        return 3 * len(network.flat)

    def forward(self, inputs: Any) -> Tensor:
        def one(model: dict[str, Tensor], own: Any) -> Tensor:
            def module(*arguments: Any, **keywords: Any) -> Tensor:
                return torch.func.functional_call(self._network.module, model, arguments, keywords)

            return call(module, own)

        by_client = tree_map(lambda x: x.unflatten(0, (self._count, -1)), inputs)
        with warnings.catch_warnings(action="error"):  # vmap warns where it has to loop
            return torch.vmap(one)(self._models, by_client).flatten(0, 1)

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
