"""Refuses NaN or infinity in a user's arrays, unless the model or the loss deals with it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.errors import ClientError, InputError
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.labels import place_of
from fedepo.objectives.neural.network import Network
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.traits import trial

_CHUNK_BYTES = 2**24


def check_finite(
    module: nn.Module, criterion: Criterion, rows: Rows | None, kind: str, names: Sequence[str]
) -> None:
    """Otherwise a training row would pass for divergence, and a test row spoil the accuracy."""
    if rows is None or rows.lazy or (row := _first_not_finite(rows)) is None:
        return
    own_x, own_y = rows.take(np.array([row]))

    @torch.no_grad()
    def copes(x: Tensor, y: Tensor) -> bool:
        x[:1], y[:1] = own_x, own_y
        return bool(criterion.per_row(Network(module, "cpu").module(x), y).isfinite().all())

    try:
        if trial(copes, rows, names):
            return
    except (InputError, ClientError):  # some losses raise on NaN
        pass
    raise InputError(
        f"{place_of(rows, row, kind, names)} has NaN or infinity in "
        f"its {'target' if own_x.isfinite().all() else 'input'}, and so has no finite loss. "
        "Impute the missing values, or drop those rows."
    )


def _first_not_finite(rows: Rows) -> int | None:
    total = int(rows.offsets[-1])
    step = max(1, _CHUNK_BYTES // sum(part.nbytes for part in rows.take(slice(0, 1))))
    for start in range(0, total, step):
        x, y = (
            np.isfinite(part.numpy()).reshape(len(part), -1).all(1)
            for part in rows.take(slice(start, min(start + step, total)))
        )
        if not (finite := x & y).all():
            return start + int(finite.argmin())
    return None
