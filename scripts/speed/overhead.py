"""`backend="local"` on the paper's problems, beside a bare NumPy loop over the same objectives."""

import time
from collections.abc import Sequence
from statistics import median

import numpy as np
from records import Overhead

import fedepo
from fedepo.objectives.anchors import FAMILIES
from fedepo.objectives.functions import Objective

CLIENTS = (2, 10, 100)
DIMENSION = 100
STEP_SIZE, PENALTY = 0.01, 1.0


def overheads(rounds: int, repeats: int) -> list[Overhead]:
    """Whole calls are timed, with their checks and their results, turn and turn about."""
    found = []
    for name, family in FAMILIES.items():
        for count in CLIENTS:
            rng = np.random.default_rng(0)
            objectives, w0 = family(clients=count, dimension=DIMENSION).draw(rng)
            preference = rng.uniform(0.5, 1.5, count)
            seconds: dict[object, list[float]] = {_with_fedepo: [], _bare: []}
            models = {}
            for _ in range(1 + repeats):
                for solver in (_with_fedepo, _bare):
                    began = time.perf_counter()
                    models[solver] = solver(objectives, w0, preference, rounds)
                    seconds[solver].append((time.perf_counter() - began) / rounds)
            ours, bare = (median(times[1:]) for times in seconds.values())  # the first warms up
            difference = float(np.abs(models[_with_fedepo] - models[_bare]).max())
            found.append(Overhead(name, count, ours, bare, difference))
    return found


def _with_fedepo(
    objectives: Sequence[Objective], w: np.ndarray, r: np.ndarray, rounds: int
) -> np.ndarray:
    algorithm = fedepo.EPOAL(STEP_SIZE, PENALTY)
    return fedepo.minimize(
        objectives, w, algorithm=algorithm, preference=r, rounds=rounds, backend="local"
    ).w


def _bare(objectives: Sequence[Objective], w: np.ndarray, r: np.ndarray, rounds: int) -> np.ndarray:
    """w ← w − μ G([p]₊ + η L_r J) and p ← p + μ L_r J, with no check and no record."""
    count = len(objectives)
    dual, losses, gradients = np.full(count, 1 / count), np.empty(count), np.empty((count, len(w)))
    for _ in range(rounds):
        for client, objective in enumerate(objectives):
            losses[client], gradients[client] = objective(w)
        weighted = r * losses
        imbalance = r * (weighted - weighted.sum() / count)
        w = w - STEP_SIZE * ((np.maximum(dual, 0) + PENALTY * imbalance) @ gradients)
        dual = dual + STEP_SIZE * imbalance
    return w
