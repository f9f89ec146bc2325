"""Clients' data in parts, which actors may hold. Functions go to them, and summaries return."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import WrapperDescriptorType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from fedepo.errors import InputError, NotOnActorsError, RunError
from fedepo.peers import Peers, Relay, Request, answer

if TYPE_CHECKING:
    from fedepo.objectives.clients import Clients
    from fedepo.objectives.problem import Problem

#: The key of `[data]` that is true if data is loaded in parts, and so is digested by client.
ON_ACTORS = "read_on_actors"

T = TypeVar("T")
#: A function of a part, and its further arguments.
Step = tuple[Callable[..., Any], tuple[Any, ...]]


@dataclass
class Part:
    """Some of the clients, with all of their rows."""

    #: By client: its place among all, and where its data comes from.
    sources: Mapping[str, tuple[int, Any]]
    #: What one step leaves for the next.
    state: Any = None

    def attempt(self, recipe: "Recipe | None", step: Step) -> "Reply":
        """Take a step for another process. With a recipe, first become the part that it makes."""
        function, arguments = step
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                if recipe:
                    recipe.replay(self)
                result = function(self, *arguments)
            except (InputError, RunError, NotOnActorsError) as error:
                result = error
        return Reply(result, [(str(each.message), _of_text(each.category)) for each in caught])


def _of_text(category: type[Warning]) -> type[Warning]:
    """The nearest category that a text alone can make. Some libraries' take other arguments."""
    kinds = (kind for kind in category.__mro__ if issubclass(kind, Warning))
    return next(kind for kind in kinds if isinstance(kind.__init__, WrapperDescriptorType))


class Reply(NamedTuple):
    #: What a step has returned or raised.
    result: Any
    warnings: list[tuple[str, type[Warning]]]


class Recipe(NamedTuple):
    """How to make a part again, on an actor that replaces a lost one."""

    sources: Mapping[str, Any]
    steps: Sequence[Step]

    def of(self, names: Sequence[str]) -> "Recipe":
        return Recipe({name: self.sources[name] for name in names}, self.steps)

    def replay(self, part: Part | None = None) -> Part:
        part = part or Part({})
        part.sources = self.sources
        with warnings.catch_warnings(action="ignore"):  # the user has seen them
            for function, arguments in self.steps:
                function(part, *arguments)
        return part


class Parts:
    """All the parts. By default there is one, in this process."""

    #: None if the only part is in this process, and so is never lost.
    recipe: Recipe | None = None

    def __init__(self, sources: Mapping[str, Any]) -> None:
        self.here = Part({name: (k, each) for k, (name, each) in enumerate(sources.items())})

    def ask(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """Call a function on each part. The first answer is that of the first client's part."""
        return [function(self.here, *arguments)]

    def together(self, function: Callable[[Part, Peers], T]) -> list[T]:
        """As `ask`, for a function that merges summaries with the other parts as it goes."""
        if self.recipe is None:
            return [function(self.here, Peers(by_client=True))]
        replies = self.ask(_start, function)
        while isinstance(replies[0], Request):
            replies = self.ask(_resume, answer(replies))
        return replies


def _start(part: Part, function: Callable[[Part, Peers], Any]) -> Any:
    part.state = Relay(np.array([place for place, _ in part.sources.values()]))
    return part.state.start(partial(function, part))


def _resume(part: Part, merged: Any) -> Any:
    return part.state.resume(merged)


class Hosts:
    """Where a run's clients will compute, and so should load. By default, in this process."""

    def load(
        self, build: Callable[[Parts], "Problem"], sources: Mapping[str, Any], outline: "Clients"
    ) -> "Problem":
        """Share the clients out, as far as their `outline` tells how, and build the problem."""
        return build(Parts(sources))
