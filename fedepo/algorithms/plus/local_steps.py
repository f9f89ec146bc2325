"""Local steps for `epo-al-plus`, with a step size that lets the clients' drift vanish.

Clients move as far in a round as the server did in the last. A client's mean gradient along its
path then differs from ∇J_k(w) by no more than the curvature times the server's step. So the error
vanishes as the run settles, and the fixed points are those of the one-step form. Clients keep no
state, and nothing more is sent.
"""

import math
from typing import Any

import numpy as np

from fedepo.algorithms.federation import Federation
from fedepo.arrays import Floats
from fedepo.local_work import LocalWork

_MOST_GROWTH = 1.5
#: A shorter path, in roundings of w, would give a gradient that is mostly rounding.
_SHORTEST_PATH = 300


def local_work(rule: Any, step_size: float, w: Floats, unit: float) -> LocalWork:
    """With no step size yet, one long step: that is the gradient itself, and tells its size."""
    if step_size:
        return LocalWork(step_size, rule.local_steps, rule.local_epochs)
    return LocalWork((1 + float(w @ w)) / (unit or 1.0))


def next_step_size(
    rule: Any, step_size: float, slope: float, w: Floats, move: Floats, clients: Federation
) -> float:
    """`slope` is the typical size of a client's own gradient, and `move` the server's step."""
    setting, length = clients.setting, float(np.linalg.norm(move))
    if length <= _SHORTEST_PATH * setting.precision * np.linalg.norm(w):
        return 0.0
    work = LocalWork(1.0, rule.local_steps, rule.local_epochs)
    steps = np.mean([work.step_count(size, setting.batch_size) for size in clients.sizes.tolist()])
    wanted = length / (slope * float(steps))
    return min(math.sqrt(step_size * wanted), _MOST_GROWTH * step_size) if step_size else wanted
