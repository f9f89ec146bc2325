"""Min-max optimisation of plain functions."""

import os
from collections.abc import Iterable, Mapping
from typing import Unpack

from numpy.typing import ArrayLike

from fedepo.algorithms.base import Algorithm
from fedepo.api.options import Options, run_config
from fedepo.api.run import output_folder, run_problem
from fedepo.engine.result import Result
from fedepo.objectives.functions import Objective
from fedepo.objectives.preference import Preference
from fedepo.objectives.problem import Problem


def minimize(
    objectives: Iterable[Objective] | Mapping[str, Objective],
    w0: ArrayLike,
    *,
    algorithm: Algorithm | None = None,
    preference: Preference = None,
    rounds: int = 1000,
    strong_convexity: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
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
        out: A folder for checkpoints, the model and a report. Without one, nothing is written.
        resume: Continue the run in `out`.
        **options: `backend`, `seed`, `tolerance`, `actors` and the other scenario keys.

    Examples:
        >>> clients = [lambda w: (w @ w, 2 * w), lambda w: ((w - 2) @ (w - 2), 2 * (w - 2))]
        >>> minimize(clients, [5.0], backend="local").w.round(4)
        array([1.])
    """
    config, folder = run_config(algorithm, rounds, options, minimize), output_folder(out, resume)
    problem = Problem.from_functions(
        objectives, w0, preference=preference, strong_convexity=strong_convexity
    )
    return run_problem(problem, config, folder, resume)
