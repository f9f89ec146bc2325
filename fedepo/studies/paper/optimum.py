"""The true min-max optimum of an instance, from a solver that shares nothing with the rules."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from fedepo.arrays import Floats
from fedepo.errors import RunError
from fedepo.studies.paper.instances import Instance

#: Every optimum is proved to be within this share of the true one.
ACCURACY = 1e-9
_AT_MAXIMUM = 1e-7


class Optimum(NamedTuple):
    w: Floats
    losses: Floats
    value: float
    #: How many weighted losses are at the maximum. The minimiser is unique, so an exact Pareto
    #: point exists only if all of them are.
    active: int


def solve(instance: Instance) -> Optimum:
    """Minimise t subject to r∘J(w) ≤ t with SLSQP, and prove the result globally optimal."""
    anchors = instance.anchors
    # The optimum lies in the anchors' convex hull, so their span has all the unknowns.
    basis = np.linalg.qr(anchors.T).Q
    w = anchors.mean(axis=0)
    scale = instance.preference / np.max(instance.preference * instance.evaluate(w)[0])

    def slack(x: Floats) -> Floats:
        return x[-1] - scale * instance.evaluate(basis @ x[:-1])[0]

    def jacobian(x: Floats) -> Floats:
        w = basis @ x[:-1]
        gradients = (scale * instance.evaluate(w)[1])[:, None] * (w - anchors)
        return np.column_stack([-gradients @ basis, np.ones(len(anchors))])

    last = np.eye(basis.shape[1] + 1)[-1]
    found = minimize(
        lambda x: (x[-1], last),
        np.append(w @ basis, 1),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack, "jac": jacobian},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return certified(instance, basis @ found.x[:-1])


def certified(instance: Instance, w: Floats) -> Optimum:
    """`w` as the optimum, if duality proves that no model is better by `ACCURACY`.

    A model with r∘J ≤ t has ‖w − a_k‖² ≤ q_k = inverse(t / r_k) for every k. For any y on the
    simplex, no w has Σ y_k ‖w − a_k‖² below 1 − ‖Σ y_k a_k‖². So if Σ y_k q_k is below that,
    t is out of reach. This needs no convexity of J, and holds for both families.
    """
    losses = instance.evaluate(w)[0]
    weighted = instance.preference * losses
    value = float(weighted.max())
    active = weighted >= (1 - _AT_MAXIMUM) * value
    anchors = instance.anchors[active]
    y = nnls(np.vstack([anchors.T, np.ones(len(anchors))]), np.append(w, 1))[0]
    y /= y.sum() or np.inf
    allowed = instance.family.inverse((1 - ACCURACY) * value / instance.preference[active])
    if not (y.any() and y @ allowed < 1 - np.sum((y @ anchors) ** 2)):
        raise RunError(
            f"the optimum of an instance with {len(losses)} objectives could not be proved "
            f"to {ACCURACY:g}, so no gap can be measured on it. Try another --seed."
        )
    return Optimum(w, losses, value, int(active.sum()))
