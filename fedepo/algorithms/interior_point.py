"""The dual of a min-max Newton step: a quadratic program over the capped simplex."""

import numpy as np

from fedepo.arrays import Floats

_MOST_ITERATIONS = 60


def solve_dual(f: Floats, z: Floats, cap: Floats, tolerance: float) -> Floats:
    """Maximises λ·f − ½|zᵀλ|² over the simplex with λ ≤ cap, for a stack of problems with f ≈ 1.

    Mehrotra's interior-point method, which ties and more clients than parameters do not trouble.
    An iteration costs O(K min(K, P)²).
    """
    fits, clients, _ = z.shape
    if clients < z.shape[2]:
        z = np.asarray(np.linalg.qr(z.mT, mode="r")).mT  # the same zzᵀ from fewer columns
    bordered = np.concatenate([z, np.ones((fits, clients, 1))], axis=2)
    identity = np.diag(np.append(np.ones(z.shape[2]), 0))

    dual = np.full_like(f, 1 / clients)
    slack = np.stack([dual, cap[:, None] - dual])
    slope = f - np.matvec(z, np.vecmat(dual, z))
    spread = np.ptp(slope, axis=1, keepdims=True) + tolerance
    level = slope.max(1, keepdims=True) + spread
    upper = spread * slack[0] / np.maximum(slack[1], slack[0])
    price = np.stack([level - slope + upper, upper])

    def newton(target: Floats | float) -> tuple[Floats, Floats, Floats, Floats]:
        """The moves that bring slack × price to the target, and how far they stay positive."""
        pull = target / slack
        residual = slope - level + pull[0] - pull[1]
        v = np.linalg.solve(matrix, scaled @ residual[..., None])[..., 0]
        move = freedom * (residual - np.matvec(bordered, v))
        move -= freedom * (move.sum(1) / freedom.sum(1))[:, None]  # rounding must not leave Σλ = 1
        slack_move = np.stack([move, -move])
        price_move = pull - price - price * slack_move / slack
        steepest = -np.minimum(slack_move / slack, price_move / price).min((0, 2))
        return slack_move, price_move, v[:, -1:], 0.99 / np.maximum(steepest, 0.99)[:, None]

    for _ in range(_MOST_ITERATIONS):
        gap = (slack * price).sum((0, 2))[:, None]
        if (gap <= tolerance).all():
            break
        slope = f - np.matvec(z, np.vecmat(slack[0], z))
        freedom = 1 / (price / slack).sum(0)
        scaled = bordered.mT * freedom[:, None]
        matrix = scaled @ bordered
        matrix += identity + 1e-14 * matrix * np.eye(len(identity))
        slack_move, price_move, _, length = newton(0)
        centre = np.maximum((1 - length) ** 2, 0.01) * gap / (2 * clients)
        slack_move, price_move, level_move, length = newton(
            centre - length * slack_move * price_move
        )
        length *= gap > tolerance
        slack, price = slack + length * slack_move, price + length * price_move
        level = level + length * level_move
    return slack[0]
