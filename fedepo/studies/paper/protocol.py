"""The settings of Figure 2: the paper's, unless stated."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Annotated

import numpy as np
from pydantic import Field

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.epo_search import EPOSearch
from fedepo.algorithms.smooth_max import SmoothMax
from fedepo.algorithms.subgradient import Subgradient
from fedepo.config import Config, Count, Natural, Positive
from fedepo.errors import InputError

STEP_SIZES = np.logspace(-3, -1, 10)


@dataclass(frozen=True, kw_only=True)
class Protocol(Config):
    """What `fedepo paper scaling` runs."""

    #: The values of K, which the paper does not list.
    clients: tuple[int, ...] = (2, 5, 10, 20, 50, 100)
    #: An interval needs two trials besides the smallest and the largest.
    trials: Annotated[int, Field(ge=4)] = 30
    #: In this many of the trials, the first ones, every setting runs to the end for its gap.
    gap_trials: Count = 10
    dimension: Annotated[int, Field(ge=2)] = 100
    steps: Count = 1000
    #: ε: how near to J* a run must come.
    tolerance: Positive = 0.01
    seed: Natural = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.clients, default=0) < 2:
            raise InputError(f"clients should each be at least 2, but are {list(self.clients)}.")
        object.__setattr__(self, "clients", tuple(sorted(set(self.clients))))
        object.__setattr__(self, "gap_trials", min(self.gap_trials, self.trials))


QUICK = Protocol(clients=(2, 10, 50), trials=10, gap_trials=2, steps=300)


@cache
def grids() -> dict[str, list[Algorithm]]:
    """Every setting of every algorithm. The subgradient method is first, as it defines J*."""
    every: list[list[Algorithm]] = [
        [Subgradient(step_size) for step_size in STEP_SIZES],
        [SmoothMax(*pair) for pair in product(STEP_SIZES, np.logspace(-2, 1, 10))],
        [EPOSearch(step_size) for step_size in STEP_SIZES],
        [EPOAL(*pair) for pair in product(STEP_SIZES, np.logspace(-1, 2, 10))],
        [EPOALPlus()],
    ]
    return {grid[0].name: grid for grid in every}
