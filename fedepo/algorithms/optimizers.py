"""Server optimisers: how a rule turns its aggregated gradient into the next model."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from fedepo.algorithms.base import Algorithm, uniform
from fedepo.algorithms.federation import Federation
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.settings import Fraction

Schedule = Literal["constant", "cosine", "inverse-sqrt"]

_ADAM_SQUARES_DECAY = 0.999
_ADAM_FLOOR = 1e-8
_ROUNDS_BEFORE_DECAY = 100


class Moments(NamedTuple):
    """An optimiser's memory. What it does not use stays the number 0."""

    first: Floats | float = 0.0
    second: Floats | float = 0.0


class OptimizerState(NamedTuple):
    """A model, one weight per client, and the server optimiser's memory."""

    w: Floats
    dual: Floats
    moments: Moments = Moments()


@dataclass(frozen=True, kw_only=True)
class ServerOptimizer(Algorithm):
    """The base of the rules whose server step may be SGD, heavy-ball momentum or Adam."""

    optimizer: Literal["sgd", "momentum", "adam"] = "sgd"
    #: The heavy-ball coefficient, or Adam's β₁.
    momentum: Fraction = 0.9
    schedule: Schedule = "constant"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer == "sgd" and self.momentum != ServerOptimizer.momentum:
            raise InputError('momentum has no effect on "sgd". Set optimizer = "momentum".')

    def init(self, w: Floats, clients: Federation) -> Any:
        return OptimizerState(w, uniform(len(clients.present)))

    def descend(
        self, w: Floats, gradient: Floats, moments: Moments, step_size: float, clients: Federation
    ) -> tuple[Floats, Moments]:
        """The next model and the optimiser's next memory."""
        step_size *= decay(self.schedule, clients)
        if self.optimizer == "sgd":
            return w - step_size * gradient, moments
        if self.optimizer == "momentum":
            velocity = self.momentum * moments.first + gradient
            return w - step_size * velocity, Moments(velocity)
        first = self.momentum * moments.first + (1 - self.momentum) * gradient
        second = _ADAM_SQUARES_DECAY * moments.second + (1 - _ADAM_SQUARES_DECAY) * gradient**2
        size = np.sqrt(second / (1 - _ADAM_SQUARES_DECAY**clients.round)) + _ADAM_FLOOR
        step_size /= 1 - self.momentum**clients.round
        return w - step_size * first / size, Moments(first, second)


def decay(schedule: Schedule, clients: Federation) -> float:
    """This round's factor on the step size. Only "cosine" depends on the round limit."""
    done = clients.round - 1
    if schedule == "cosine":
        return (1 + math.cos(math.pi * done / clients.setting.rounds)) / 2
    if schedule == "inverse-sqrt":
        return 1 / math.sqrt(1 + done / _ROUNDS_BEFORE_DECAY)
    return 1.0
