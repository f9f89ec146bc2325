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
from fedepo.config import Config, Count, Positive, Seed, Size, at_most
from fedepo.errors import InputError, shown
from fedepo.memory import require_memory

STEP_SIZES = np.logspace(-3, -1, 10)
_TRIAL_BYTES = 10_000  # its outcomes, in both families


@dataclass(frozen=True, kw_only=True)
class Protocol(Config):
    """What `fedepo paper scaling` runs."""

    #: The values of K, which the paper does not list.
    clients: tuple[Annotated[int, at_most(100_000)], ...] = (2, 5, 10, 20, 50, 100)
    #: An interval needs two trials besides the smallest and the largest.
    trials: Annotated[int, Field(ge=4), at_most(100_000)] = 30
    #: In this many of the trials, the first ones, every setting runs to the end for its gap.
    gap_trials: Count = 10
    dimension: Annotated[int, Field(ge=2), at_most(1_000_000)] = 100
    steps: Size = 1000
    #: ε: how near to J* a run must come.
    tolerance: Positive = 0.01
    seed: Seed = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.clients, default=0) < 2:
            raise InputError(
                f"clients should each be at least 2, but are {shown(list(self.clients))}."
            )
        object.__setattr__(self, "clients", tuple(sorted(set(self.clients))))
        object.__setattr__(self, "gap_trials", min(self.gap_trials, self.trials))
        most, trials = self.clients[-1], len(self.clients) * self.trials
        require_memory(16 * most**2, f"clients: EPO Search on {most:,}", "Use fewer.")
        require_memory(_TRIAL_BYTES * trials, "clients × trials", "Lower either.")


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
