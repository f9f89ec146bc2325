"""The figures and the models of a run whose clients each use a model of their own."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.driver import Driver, Run
from fedepo.engine.records import GroupScores
from fedepo.objectives.clients import Clients
from fedepo.objectives.worker import Buffers, Scores


class PersonalScores(NamedTuple):
    """Each client under its own model, and each group with every row under its client's."""

    clients: Scores
    groups: GroupScores | None
    buffers: Sequence[Buffers]


def score_personal(run: Run, driver: Driver, grouped: bool, hurry: bool) -> PersonalScores:
    """Of the snapshot's models. On Ray, the actors of an interrupted run are further on."""
    replies = driver.ask("score_personal", run.snapshot.client_states, grouped, hurry=hurry)
    scores, buffers, groups = zip(*replies, strict=True)
    by_group: Any = None
    if grouped:
        sums, counted = zip(*groups, strict=True)
        by_group = reduce(add, sums), [each for own in counted for each in own]
    return PersonalScores(
        Scores._make(map(np.concatenate, zip(*scores, strict=True))), by_group, buffers
    )


def personal_models(
    clients: Clients, states: Sequence[Floats], buffers: Sequence[Buffers]
) -> dict[str, Any]:
    """By the client's name: a module, or for functions a vector. `buffers` may be empty."""
    return {
        name: clients.model(w, own) if clients.has_rows else w.astype(np.float64)
        for name, w, own in zip(clients.names, states, buffers or [{}] * len(states), strict=True)
    }
