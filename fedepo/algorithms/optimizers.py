"""Server optimisers: how a rule turns its aggregated gradient into the next model."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from fedepo.algorithms.base import Algorithm, Answer, uniform
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.moments import Moments, adam, prodigy
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.settings import Fraction

Optimizer = Literal["sgd", "momentum", "adam", "prodigy"]
Schedule = Literal["constant", "cosine", "inverse-sqrt"]

_ROUNDS_BEFORE_DECAY = 100
_AVERAGED_PART = 9  # the average leans on about the last ninth of the rounds


class OptimizerState(NamedTuple):
    """A model, one weight per client, and the server optimiser's memory."""

    w: Floats
    dual: Floats
    moments: Moments = Moments()


@dataclass(frozen=True, kw_only=True)
class ServerOptimizer(Algorithm):
    """The base of the rules whose server step may be SGD, heavy-ball momentum, Adam or Prodigy."""

    #: "prodigy" estimates its own step size. The rule's step size multiplies that, so use 1.
    optimizer: Optimizer = "sgd"
    #: The heavy-ball coefficient, or Adam's β₁.
    momentum: Fraction = 0.9
    schedule: Schedule = "constant"
    #: Return an average of the recent models, which takes out most of the noise.
    averaging: bool = False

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
            move = gradient
        elif self.optimizer == "momentum":
            move = self.momentum * moments.first + gradient
            moments = moments._replace(first=move)
        elif self.optimizer == "adam":
            move, moments = adam(gradient, moments, self.momentum, clients.round)
        else:
            move, moments = prodigy(w, gradient, moments, self.momentum, clients.round, step_size)
        w = w - step_size * move
        if self.averaging:
            earlier = w if moments.average is None else moments.average
            share = _AVERAGED_PART / (clients.round - 1 + _AVERAGED_PART)
            moments = moments._replace(average=earlier + share * (w - earlier))
        return w, moments

    def answer(self, state: Any) -> Answer:
        average = state.moments.average
        return Answer(state.w if average is None else average, state.dual)


def decay(schedule: Schedule, clients: Federation) -> float:
    """This round's factor on the step size. Only "cosine" depends on the round limit."""
    done = clients.round - 1
    if schedule == "cosine":
        return (1 + math.cos(math.pi * done / clients.setting.rounds)) / 2
    if schedule == "inverse-sqrt":
        return 1 / math.sqrt(1 + done / _ROUNDS_BEFORE_DECAY)
    return 1.0
