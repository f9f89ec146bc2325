"""Keeps each client's change to a linear layer as two thin factors."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fedepo.objectives.neural.gradients.strategy import LayerStack
from fedepo.objectives.neural.model import onednn

_MOST_FACTORS_PER_WEIGHT = 1.2  # about where products with them cost what copies do


class LowRank(LayerStack):
    """A linear layer whose clients see few rows. No client's weights are ever formed.

    The layer's gradient is a sum of outer products, one per row. So after any number of steps

        W_k = c_k W − D_kᵀ X_k        x W_kᵀ = c_k x Wᵀ − (x X_kᵀ) D_k

    where X_k holds the layer's inputs so far, D_k the gradients at its outputs, and c_k the
    weight decay. The large product x Wᵀ is shared by all the clients. The bias is the weight of
    an input that is always 1.
    """

    def __init__(self, layer: nn.Linear, count: int, rows: int) -> None:
        self._starts = [each.detach() for each in layer.parameters()]
        self._count, self._rows, self._seen = count, rows, 0
        #: c_k; None while all are 1.
        self._scale: Tensor | None = None
        #: ‖D_kᵀ X_k‖² and, under weight decay, ⟨W, D_kᵀ X_k⟩.
        self._squares, self._overlaps = layer.weight.new_zeros(2, count)

    @staticmethod
    def numbers(layer: nn.Linear, rows: int) -> int:
        return rows * (layer.in_features + layer.out_features)

    @classmethod
    def pays(cls, layer: nn.Linear, rows: int) -> bool:
        return cls.numbers(layer, rows) <= _MOST_FACTORS_PER_WEIGHT * layer.weight.numel()

    def forward(self, x: Tensor) -> Tensor:
        x = x.reshape(self._count, -1, x.shape[1])
        if torch.is_autocast_enabled(x.device.type):  # once, and not in each product
            x = x.to(torch.get_autocast_dtype(x.device.type))
        old, new = self._seen, self._seen + x.shape[1]
        if not old:
            self._inputs = x.new_empty(self._count, self._rows, x.shape[2])
            self._slopes = x.new_empty(self._count, self._rows, len(self._starts[0]))
        self._inputs[:, old:new] = x.detach()
        gram = x @ self._inputs[:, :new].mT
        if len(self._starts) > 1:
            gram += 1
        shared = onednn.linear(x.flatten(0, 1), *self._starts).unflatten(0, x.shape[:2])
        change = gram[:, :, :old] @ self._slopes[:, :old]
        outputs = (shared if self._scale is None else self._scale[:, None, None] * shared) - change
        self._last = shared.detach(), change.detach(), gram.detach()[:, :, old:]
        self.taps = [outputs.requires_grad_()]
        return outputs.flatten(0, 1)

    def step(self, slopes: Sequence[Tensor], decay: Tensor | None) -> None:
        slope, shared, change, gram = (each.to(self._squares) for each in (*slopes, *self._last))
        old, self._seen = self._seen, self._seen + slope.shape[1]
        if decay is not None:
            self._scale = decay if self._scale is None else self._scale * decay
            self._slopes[:, :old] *= decay[:, None, None]
            self._squares *= decay.square()
            self._overlaps = decay * self._overlaps + (slope * shared).sum((1, 2))
            change = decay[:, None, None] * change
        self._slopes[:, old : self._seen] = slope
        # ‖A + dᵀx‖² = ‖A‖² + ⟨d, 2 x Aᵀ + x xᵀ d⟩, and the forward pass gave both products.
        self._squares += change.baddbmm_(gram, slope, beta=2).mul_(slope).sum((1, 2))

    def updates(self, weights: Tensor | None) -> list[Tensor]:
        inputs, slopes = self._inputs[:, : self._seen], self._slopes[:, : self._seen]
        if weights is not None:
            inputs, slopes = inputs.flatten(0, 1), (weights[:, None, None] * slopes).flatten(0, 1)
        parts = [onednn.weight_gradient(slopes.to(inputs), inputs).flatten(-2), slopes.sum(-2)]
        parts = [part.to(start) for part, start in zip(parts, self._starts, strict=False)]
        if self._scale is not None:
            lost = (1 - self._scale)[:, None] if weights is None else weights @ (1 - self._scale)
            for part, start in zip(parts, self._starts, strict=True):
                part.addcmul_(lost, start.flatten())
        return parts

    def squared_distances(self, scale: float) -> Tensor:
        if self._scale is None:
            return self._squares.clamp(min=0)
        rest = scale - self._scale
        size = sum(each.flatten() @ each.flatten() for each in self._starts)
        return (self._squares + rest * (2 * self._overlaps + rest * size)).clamp(min=0)
