"""Min-max optimisation of plain functions."""

from collections.abc import Iterable, Mapping
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.api.options import Options, split
from fedepo.arrays import Floats
from fedepo.engine.driver import solve
from fedepo.engine.job import Preference, make_job
from fedepo.engine.result import Result
from fedepo.errors import InputError
from fedepo.objectives.functions import FunctionClients, Objective
from fedepo.settings import NonNegative, check


def minimize(
    objectives: Iterable[Objective] | Mapping[str, Objective],
    w0: ArrayLike,
    *,
    algorithm: Algorithm | None = None,
    preference: Preference = None,
    rounds: int = 1000,
    strong_convexity: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise max_k preference_k · J_k(w), in float64.

    Args:
        objectives: One callable per client, w → (loss, gradient); or a mapping of names to them.
        w0: The initial model, a vector.
        algorithm: By default `EPOALPlus()`.
        preference: One positive weight per client, used as given. By default all ones.
        rounds: The most rounds to run.
        strong_convexity: A σ for which you know every J_k to be σ-strongly convex. With it,
            `EPOALPlus` proves a `lower_bound`.
        **options: `backend`, `seed`, `tolerance`, `actors` and the other scenario keys.

    >>> clients = [lambda w: (w @ w, 2 * w), lambda w: ((w - 2) @ (w - 2), 2 * (w - 2))]
    >>> minimize(clients, [5.0], backend="local").w.round(4)
    array([1.])
    """
    plan, engine = split(rounds, options, minimize)
    functions, names = _named(objectives)
    sigma = 0.0 if strong_convexity is None else strong_convexity
    convexity = check("strong_convexity", sigma, NonNegative)
    clients = FunctionClients(functions, names, convexity)
    algorithm = EPOALPlus() if algorithm is None else algorithm
    return solve(make_job(clients, _vector(w0), algorithm, preference, plan), clients, engine)


def _named(
    objectives: Iterable[Objective] | Mapping[str, Objective],
) -> tuple[list[Objective], list[str]]:
    if isinstance(objectives, Mapping):
        functions, names = list(objectives.values()), [str(name) for name in objectives]
    elif isinstance(objectives, Iterable):
        functions = list(objectives)
        names = [f"client-{client}" for client in range(len(functions))]
    else:
        raise InputError("objectives should be a list with one callable per client.")
    if not functions:
        raise InputError("objectives is empty. Give one callable per client.")
    for name, function in zip(names, functions, strict=True):
        if not callable(function):
            raise InputError(f'the objective of client "{name}" is not callable: {function!r}.')
    return functions, names


def _vector(w0: ArrayLike) -> Floats:
    try:
        w = np.asarray(w0).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"w0 should be a vector of real numbers: {error}") from None
    if w.ndim != 1 or not len(w):
        raise InputError(f"w0 should be a non-empty vector, but has shape {w.shape}.")
    if not np.isfinite(w).all():
        raise InputError(f"w0 should be finite, but entry {np.isfinite(w).argmin()} is not.")
    return w
