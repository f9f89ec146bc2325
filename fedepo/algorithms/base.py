"""What every algorithm is: frozen hyper-parameters, with `init` and `step` over one state."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats
from fedepo.config import Config


class State(NamedTuple):
    """The state of a rule that needs no more than a model and one weight per client."""

    w: Floats
    #: The dual variable. A rule that has none keeps the weights of its last round here.
    dual: Floats


class Answer(NamedTuple):
    """What a run returns if it stops at a given state."""

    w: Floats
    dual: Floats
    #: The exact J_k(w), if the rule has them at hand. Otherwise the engine evaluates them.
    losses: Floats | None = None
    #: A value that the rule's objective provably cannot go below.
    lower_bound: float | None = None
    #: The KKT residuals at `w`, by name.
    residuals: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Algorithm(Config, ABC):
    """An update rule. Subclasses are frozen dataclasses whose fields are hyper-parameters.

    A state is a NamedTuple or dataclass of arrays, numbers, tuples and further such records,
    with the fields `w` and `dual` unless `answer` is overridden. `step` returns a new state and
    never changes an array in place, so a checkpoint is the state and nothing else.
    """

    #: For comparisons: the (low, high) range, searched on a log scale, of each tuned field.
    search_space: ClassVar[Mapping[str, tuple[float, float]]] = {}
    #: Whether a client's state is a model, which it uses in place of the global one. The run's
    #: losses and metrics are then those of these personal models.
    personalizes: ClassVar[bool] = False

    @property
    def asks_losses(self) -> bool:
        """Whether a round starts with `losses(state.w)`, so the history can share that pass."""
        return True

    @property
    def _lean(self) -> bool:
        """Whether the rule takes a large float32 model as it is, and its arrays may be shared.

        Any other rule is given float64, and is forgiven for editing an array in place.
        """
        return False

    def check(self, setting: Setting) -> None:
        """Raise `InputError` for a run that this rule cannot honour. Called before it starts."""

    def init(self, w: Floats, clients: Federation) -> Any:
        """The state before the first round. It cannot ask the clients to compute."""
        return State(w, uniform(len(clients.present)))

    def init_client_state(self, w: Floats) -> Floats | None:
        """The vector that every client keeps at first, for `Federation.for_each_client`."""
        return None

    @abstractmethod
    def step(self, state: Any, clients: Federation) -> Any:
        """One round: send the clients one model, and return the next state."""

    def answer(self, state: Any) -> Answer:
        """The model to report and return."""
        return Answer(state.w, state.dual)

    def converged(self, previous: Any, state: Any, setting: Setting) -> bool:
        """Whether to stop. By default: a tolerance is given and ‖Δw‖ is within it."""
        return at_rest(previous, state, setting, "w")

    def exhausted(self, state: Any) -> bool:
        """Whether the rule has reached a limit of its own, which ends the run as `rounds` does."""
        return False

    def objective(self, weighted_losses: Floats) -> float:
        """The value that `Answer.lower_bound` bounds."""
        return float(weighted_losses.max())

    def explain(self, state: Any, losses: Floats, setting: Setting) -> str:
        """What the rule can add to the run's closing message."""
        return ""


def uniform(count: int) -> Floats:
    """Equal weights that sum to one."""
    return np.full(count, 1 / count)


def spread(values: Floats, clients: Federation) -> Floats:
    """The participants' values as a vector over all K clients, with zeros for the absent."""
    count = len(clients.setting.names)
    if len(values) == count:
        return values
    everyone = np.zeros(count)
    everyone[clients.present] = values
    return everyone


def unbiasing(clients: Federation) -> float:
    """K / m: makes a sum over m uniformly sampled clients estimate the sum over all K."""
    return len(clients.setting.names) / len(clients.present)
