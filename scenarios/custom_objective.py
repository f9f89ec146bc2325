"""Min-max on plain functions: where to put a depot so that the farthest town is nearest.

Run it with `python scenarios/custom_objective.py`.
"""

import numpy as np

import fedepo

TOWNS = {"north": (0.0, 4.0), "west": (-3.0, 0.0), "east": (3.0, 0.0), "centre": (0.5, 1.0)}


class SquaredDistance:
    """A client is any callable from w to (loss, gradient)."""

    def __init__(self, town: tuple[float, float]) -> None:
        self.town = np.array(town)

    def __call__(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        offset = w - self.town
        return offset @ offset, 2 * offset


if __name__ == "__main__":
    objectives = {name: SquaredDistance(town) for name, town in TOWNS.items()}
    result = fedepo.minimize(objectives, w0=[5.0, 5.0], strong_convexity=2.0)
    print(result.message)
    print("depot:", *(f"{coordinate:z.3f}" for coordinate in result.w))
    for client in result.clients:
        print(f"{client.name:8} distance {client.train_loss**0.5:.3f}  weight {client.weight:.3f}")
