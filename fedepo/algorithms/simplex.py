"""Small problems on the probability simplex, some with a cap on every entry."""

import numpy as np

from fedepo.arrays import Floats


def project(z: Floats, cap: float = 1.0) -> Floats:
    """The nearest y with 0 ≤ y_k ≤ cap and Σy = 1, in O(K log K). Needs cap ≥ 1/K."""
    count = len(z)
    # The threshold lies within 1 of the entry at which the caps first add up to one. Measuring
    # from that entry, and clipping what is far from it, keeps huge inputs from losing digits.
    rank = count - min(count, int(np.ceil(1 / cap)))
    z = np.clip(z - np.partition(z, rank)[rank], -2.0, 2.0)
    # Σ clip(z − θ, 0, cap) is piecewise linear in θ, with a kink where an entry leaves 0 or cap.
    kinks = np.concatenate([z, z - cap])
    order = np.argsort(-kinks, kind="stable")
    kinks = kinks[order]
    free = np.cumsum(np.where(order < count, 1, -1))[:-1]
    mass = np.cumsum(free * (kinks[:-1] - kinks[1:]))
    piece = min(int(np.searchsorted(mass, 1.0)), len(mass) - 1)
    threshold = kinks[piece + 1] + (mass[piece] - 1) / max(free[piece], 1)
    return np.clip(z - threshold, 0, cap)


def worst_mean(values: Floats, cap: float = 1.0) -> float:
    """max yᵀvalues over the capped simplex: the mean of the largest 1/cap entries."""
    if cap >= 1:
        return float(values.max())
    weights = np.clip(1 - cap * np.arange(len(values)), 0, cap)
    return float(weights @ np.sort(values)[::-1])


def worst_weights(values: Floats, cap: Floats | float) -> Floats:
    """The y that attains `worst_mean`, along the last axis."""
    return np.clip(1 - cap * np.argsort(np.argsort(-values, kind="stable")), 0, cap)


def min_norm(gram: Floats) -> Floats:
    """The weights of the shortest vector in the convex hull of vectors with this Gram matrix."""
    from scipy.optimize import nnls

    norms = np.sqrt(np.abs(gram.diagonal()))
    if not norms.all():
        return (norms == 0) / np.sum(norms == 0)
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    # ‖Σ x_k q_k‖² + c (Σx − 1)² is least over x ≥ 0 at a multiple of the weights, for any c > 0.
    matrix, target = np.vstack([root, norms.min() / norms]), np.append(0 * norms, 1)
    weights = nnls(matrix, target, maxiter=100 * len(norms))[0] / norms
    return weights / weights.sum()
