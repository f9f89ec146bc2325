"""A grid of a given size over a search space of any dimension."""

from collections.abc import Mapping

import numpy as np

SearchSpace = Mapping[str, tuple[float, float]]


def grid(space: SearchSpace, size: int) -> list[dict[str, float]]:
    """`size` points, among which each field takes `size` log-spaced values from low to high.

    A product grid of nine points would give a rule with two fields only three step sizes. Here
    the first field rises, and each other follows the order of an irrational rotation, which
    spreads the points evenly over the box.
    """
    columns = {}
    for axis, (field, (low, high)) in enumerate(space.items()):
        values = np.geomspace(low, high, size) if size > 1 else np.sqrt([low * high])
        if axis:
            angle = (np.sqrt(axis**2 + 4) - axis) / 2  # the golden, silver, bronze… ratio
            turns = (0.5 + angle * np.arange(size)[::-1]) % 1
            values = values[turns.argsort().argsort()]
        columns[field] = [float(f"{value:.3g}") for value in values]
    return [dict(zip(columns, point, strict=True)) for point in zip(*columns.values(), strict=True)]
