"""Finds out whether a callable loss is a mean or a sum, from how it grows with repeated rows."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from fedepo.arrays import Array
from fedepo.objectives.neural.batches.batch import row_count
from fedepo.objectives.neural.model.probe import REFUSALS

_DRAWS = 200


@torch.no_grad()
def sums_rows(loss: Callable[[Any, Any], Tensor], outputs: Any, y: Any, pool: Array | None) -> bool:
    """Warns of a loss that grows otherwise. `pool` holds all the targets, if they are at hand."""
    count, generator = row_count(y), np.random.default_rng(0)

    def value(times: int) -> float:
        def repeated(leaf: Any) -> Any:
            if isinstance(leaf, dict):  # of a class that torch does not look into
                return tree_map(repeated, dict(leaf))
            has_rows = isinstance(leaf, Tensor) and leaf.shape[:1] == (count,)
            return torch.cat([leaf] * times) if has_rows else leaf

        given = outputs if times == 1 else tree_map(repeated, outputs)
        return float(loss(given, tree_map(repeated, y))[0])

    once = value(1)
    try:
        for _ in range(_DRAWS):  # these few rows may have no event, or be all masked
            if pool is None or (once and math.isfinite(once)):
                break
            y = torch.from_numpy(pool[generator.integers(len(pool), size=count)])
            once = value(1)
        if not (once and math.isfinite(once)):
            return False
        doubling = value(2) / once
        if any(math.isclose(doubling, each, rel_tol=1e-4) for each in (1, 2)):
            return doubling > 1.5
        few, more, most = map(value, (4, 8, 16))
    except (*REFUSALS, AttributeError):  # outputs that cannot be rebuilt with more rows
        return False
    # A mean over risk sets, as in Cox's loss, grows like log n, and their sum like n log n.
    if not (abs(most) > 1.5 * abs(few) and abs(most - more) > 1.25 * abs(more - few)):
        return False
    if doubling > 1.7 and 1.8 * abs(more) < abs(most) < 3 * abs(more):
        return True
    warnings.warn(
        "the loss grows with the number of rows, but not as their sum does, so large clients "
        "will seem the worst off. Make each of its terms a mean, over rows or over pairs.",
        stacklevel=2,
    )
    return False
