"""The server's cost per round against K and d, for EPO-AL and EPO Search.

The clients' losses and gradients are computed beforehand. What is timed is the rule's own `step`,
with the weighted sum of the K gradients, in float64 on one thread.
"""

import argparse
import timeit
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_search import EPOSearch
from fedepo.arrays import Floats
from fedepo.studies.paper.instances import Instance, draw
from fedepo.studies.paper.markdown import table
from fedepo.studies.paper.sweep import AnchorClients

ALGORITHMS = (EPOAL(), EPOSearch())
#: EPO Search's program has K² entries: 10⁸ at K = 10,000.
MOST_SEARCH_CLIENTS = 3000


class Replies(AnchorClients):
    """Clients that have already answered, at w₀ of the paper's convex family."""

    def __init__(self, instance: Instance) -> None:
        super().__init__(instance, rounds=1)
        self.losses(instance.w0)
        self._gradients = super().gradients()

    def weighted_gradient(self, weights: Floats) -> Floats:
        return weights @ self._gradients

    def gradients(self) -> Floats:
        return self._gradients


def seconds_per_round(algorithm: Algorithm, instance: Instance, budget: float) -> float:
    """The best of five timings, which take about `budget` seconds in all."""
    clients: Any = Replies(instance)
    state = algorithm.init(instance.w0, clients)
    if getattr(algorithm.step(state, clients), "fallbacks", 0):
        raise SystemExit("EPO Search's program failed, so its time would not be that of a solve.")
    timer = timeit.Timer(lambda: algorithm.step(state, clients))
    calls = max(1, round(budget / 5 / timer.timeit(1)))
    return min(timer.repeat(5, calls)) / calls


def exponent(sizes: list[int], seconds: list[float]) -> str:
    """The least-squares slope of log time against log size."""
    return f"{np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}"


def report(varied: str, shapes: dict[int, tuple[int, int]], budget: float) -> str:
    """One table. `shapes` gives (K, d) for each value of the varied size."""
    times: list[dict[int, float]] = [{} for _ in ALGORITHMS]
    for size, (clients, dimension) in shapes.items():
        instance = draw("convex", clients, dimension, seed=0, trial=0)
        for algorithm, column in zip(ALGORITHMS, times, strict=True):
            if clients <= MOST_SEARCH_CLIENTS or not isinstance(algorithm, EPOSearch):
                column[size] = seconds_per_round(algorithm, instance, budget)
    rows = [
        [
            f"{size:,}",
            *(f"{1e3 * each[size]:,.3f}" if size in each else "not run" for each in times),
        ]
        for size in shapes
    ]
    # Python's fixed cost per call flattens the small end, so the large end is also fitted alone.
    for label, part in (("all sizes", slice(None)), ("three largest", slice(-3, None))):
        fits = [exponent(list(each)[part], list(each.values())[part]) for each in times]
        rows.append([f"exponent, {label}", *fits])
    return table([varied, *(f"{algorithm.name}, ms" for algorithm in ALGORITHMS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--smoke", action="store_true", help="small sizes, to try the script")
    smoke = parser.parse_args().smoke
    sizes = (10, 30, 100) if smoke else (10, 30, 100, 300, 1000, 3000, 10_000)
    budget = 0.01 if smoke else 1.0
    with threadpool_limits(1):
        print(report("K (d = 1,000)", {size: (size, 1000) for size in sizes}, budget), end="\n\n")
        print(report("d (K = 100)", {10 * size: (100, 10 * size) for size in sizes}, budget))


if __name__ == "__main__":
    main()
