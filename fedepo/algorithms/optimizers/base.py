"""What an optimiser is, what it remembers, and how optimisers chain."""

from collections.abc import Callable
from typing import NamedTuple

from fedepo.algorithms.base import Answer
from fedepo.arrays import Floats


class Moments(NamedTuple):
    """The state of a whole chain. `Moments()` is the initial one; unused fields keep their default.

    Checkpoints store the fields by name. A new optimiser may add some, with defaults.
    """

    first: Floats | float = 0.0
    second: Floats | float = 0.0
    #: Prodigy's initial model, its two running sums, and the step size that they give.
    origin: Floats | None = None
    drift: Floats | float = 0.0
    progress: float = 0.0
    distance: float = 1e-5
    #: The average of the recent models, if that is what the run returns.
    average: Floats | None = None


class OptimizerState(NamedTuple):
    """A model, one weight per client, and the server optimiser's state."""

    w: Floats
    dual: Floats
    moments: Moments = Moments()


#: (update, moments, w, round) → (update, moments). The last update is subtracted from w.
Optimizer = Callable[[Floats, Moments, Floats, int], tuple[Floats, Moments]]


def chain(*optimizers: Optimizer) -> Optimizer:
    """Each transforms the update of the one before."""

    def transform(
        update: Floats, moments: Moments, w: Floats, round: int
    ) -> tuple[Floats, Moments]:
        for optimizer in optimizers:
            update, moments = optimizer(update, moments, w, round)
        return update, moments

    return transform


def answer_of(w: Floats, dual: Floats, moments: Moments) -> Answer:
    """The average of the models if the optimiser keeps one, and else the last."""
    return Answer(w if moments.average is None else moments.average, dual)
