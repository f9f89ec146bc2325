"""Where an algorithm's clients keep a state: how it starts, and what such a run cannot do."""

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.objectives.problem import Problem


def initial_client_states(
    algorithm: Algorithm, w0: Floats, count: int, dtype: np.dtype
) -> list[Floats] | None:
    """All the clients share one array until they first take part, in a checkpoint too."""
    state = algorithm.init_client_state(w0)
    return None if state is None else [np.array(state, dtype)] * count


def check_client_states(problem: Problem, algorithm: Algorithm) -> None:
    """Refuse a problem whose objectives are not the clients' own losses."""
    name, state = (
        algorithm.name or type(algorithm).__name__,
        algorithm.init_client_state(problem.w0),
    )
    if algorithm.personalizes and np.shape(state) != problem.w0.shape:  # type: ignore[arg-type]
        raise InputError(f"{name} personalizes, so its init_client_state must return a model.")
    if state is None:
        return
    kept = "a personal model" if algorithm.personalizes else "a state"
    cause = f"{name} keeps {kept} at each client"
    if problem.unit == "group":
        raise InputError(
            f"{cause}, which has no meaning for groups, whose rows lie at many clients. Set "
            'fair_to to "clients", which reports the groups without optimising them.'
        )
    if problem.generalize:
        raise InputError(
            f"{cause}, but generalize chooses among shared models and objectives that mix the "
            "clients' losses. Set generalize to false, or choose another algorithm."
        )
    if problem.shrinkage:
        raise InputError(
            f"{cause}, for its own loss, but shrinkage mixes the clients' losses. Set shrinkage "
            "to 0, or choose another algorithm."
        )
