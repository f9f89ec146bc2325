"""A loss under weights per row: Σ weight · loss / Σ weight. Its targets are (target, weight)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from fedepo.errors import InputError
from fedepo.objectives.neural.losses.base import Criterion


@dataclass(frozen=True)
class _Weighted:
    inner: Criterion
    unreduced: Callable[[Any, Any], Tensor]

    def per_row(self, outputs: Any, targets: tuple[Any, Tensor]) -> Tensor:
        return self.unreduced(outputs, targets[0]) * targets[1]

    def mass(self, targets: tuple[Any, Tensor]) -> Tensor:
        y, weights = targets[0], targets[1].cpu()
        return weights.double() if self.inner.mass is None else self.inner.mass(y) * weights

    def whole(self, outputs: Any, targets: tuple[Any, Tensor]) -> Tensor:
        return self.per_row(outputs, targets).sum().cpu() / self.mass(targets).sum()

    def scored(self, outputs: Any, targets: tuple[Any, Tensor]) -> tuple[Tensor, Tensor]:
        y = targets[0]
        return self.inner.scored(outputs, y) if self.inner.scored else (outputs, y)


def weighted(criterion: Criterion) -> Criterion:
    unreduced = criterion.per_row if criterion.separable else criterion.unreduced
    if unreduced is None:
        raise InputError(
            "sample_weight needs one loss per row, but this loss gives one for the whole batch. "
            "Give one of torch's losses, or a callable that leaves the rows unreduced."
        )
    rows = _Weighted(criterion, unreduced)
    return criterion._replace(
        per_row=rows.per_row,
        unreduced=rows.per_row,
        mass=rows.mass,
        whole=rows.whole,
        scored=rows.scored,
        closed_form=None,
    )
