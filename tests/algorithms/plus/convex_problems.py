"""Seeded random convex min-max problems, each with its optimum from CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit


class Problem(NamedTuple):
    objectives: list
    w0: np.ndarray
    preference: np.ndarray
    convexity: float
    optimum: float
    scale: float


def _quadratics(rng, count, size, x, *, zero=False):
    """Badly conditioned, with offsets that make clients inactive and the optimum negative."""
    condition = 10.0 ** rng.choice([0, 3, 6])
    centres = rng.normal(size=(count, size))
    offsets = rng.normal(size=count) * rng.choice([0, 5]) - rng.choice([0, 20])
    if zero:
        centres[:], offsets = centres[0], np.r_[0, -rng.random(count - 1).round()]
    for centre, offset in zip(centres, offsets, strict=True):
        rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
        root = (rotation * np.sqrt(np.geomspace(1, 1 / condition, size))).T

        def objective(w, root=root, centre=centre, offset=offset):
            z = root @ (w - centre)
            return z @ z / 2 + offset, root.T @ z

        yield objective, cp.sum_squares(root @ (x - centre)) / 2 + offset, 0.999 / condition


def _zero_optimum(rng, count, size, x):
    return _quadratics(rng, count, size, x, zero=True)


def _affine(rng, count, size, x):
    """Chebyshev regression: no curvature at all, and more clients than dimensions."""
    for row, target in zip(
        rng.normal(size=(count + size, size)), rng.normal(size=99), strict=False
    ):
        for a, b in ((row, target), (-row, -target)):
            yield (lambda w, a=a, b=b: (a @ w + b, a)), a @ x + b, 0.0


def _logistic(rng, count, size, x):
    for _ in range(count):
        rows = (rng.normal(size=(12, size)) + rng.normal(size=size)) * np.geomspace(1, 10, size)

        def objective(w, rows=rows):
            z = rows @ w
            return np.logaddexp(0, z).mean() + 0.005 * w @ w, expit(z) @ rows / 12 + 0.01 * w

        yield objective, cp.sum(cp.logistic(rows @ x)) / 12 + 0.005 * cp.sum_squares(x), 0.01


FAMILIES = {
    "quadratic": _quadratics,
    "zero": _zero_optimum,
    "affine": _affine,
    "logistic": _logistic,
}


def draw(family, seed, worst_share=None):
    rng = np.random.default_rng(seed)
    count, size = (1, 2, 5, 12, 30)[seed % 5], int(rng.choice([1, 3, 10]))
    x = cp.Variable(size)
    clients = list(FAMILIES[family](rng, count, size, x))
    preference = np.exp(rng.normal(size=len(clients)))
    if count > 2:  # an exact duplicate
        clients, preference = [*clients, clients[0]], np.r_[preference, preference[0]]
    weighted = cp.hstack([r * client[1] for r, client in zip(preference, clients, strict=True)])
    if worst_share is None:
        goal = cp.max(weighted)
    else:
        level = cp.Variable()
        goal = level + cp.sum(cp.pos(weighted - level)) / (worst_share * len(clients))
    optimum = cp.Problem(cp.Minimize(goal)).solve(solver=cp.CLARABEL)
    scale = 10.0 ** (-4, 0, 4)[seed % 3]
    objectives = [
        (lambda w, f=client[0]: tuple(scale * part for part in f(w))) for client in clients
    ]
    w0 = rng.normal(size=size) * rng.choice([0, 10])
    return Problem(objectives, w0, preference, scale * clients[0][2], scale * optimum, scale)
