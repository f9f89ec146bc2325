"""Has the client actors load their own data, before the run that takes them over."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import ray

from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.distributed.launcher import Launcher
from fedepo.engine.distributed.payload import pack
from fedepo.engine.distributed.placement import check_before_start
from fedepo.engine.distributed.resources import start_seconds
from fedepo.engine.distributed.transport import HAS_SOCKETS
from fedepo.engine.distributed.workers import ActorLostError
from fedepo.engine.job import Engine
from fedepo.errors import InputError, NotOnActorsError, RunError, listing
from fedepo.objectives.clients import Clients
from fedepo.objectives.parts import Part, Parts, Recipe, Step

T = TypeVar("T")


@contextmanager
def ray_parts(sources: Mapping[str, Any], outline: Clients, engine: Engine) -> Iterator[Parts]:
    check_before_start(outline, engine)
    for name, source in sources.items():
        try:
            pack(source, read_only=True)
        except Exception as error:
            cause = f'client "{name}" cannot be sent to a Ray actor: {error}.'
            raise NotOnActorsError(cause) from None
    # Once a job has joined, another Ray node on this machine unpacks its folder anew.
    folder = str(Path.cwd())
    with ExitStack() as stack:
        stack.enter_context(cluster(engine.address))
        actors = stack.enter_context(closing(Launcher(outline, engine, HAS_SOCKETS)))
        parts = RayParts(sources, actors, engine, stack.close)
        parts.ask(_enter, folder)
        yield parts


class RayParts(Parts):
    """One part on each client actor."""

    recipe: Recipe

    def __init__(
        self,
        sources: Mapping[str, Any],
        actors: Launcher,
        engine: Engine,
        close: Callable[[], None],
    ) -> None:
        super().__init__(sources)
        #: Ends the actors and lets go of the cluster. The run does it, where Ctrl-C loses nothing.
        self.close = close
        self.actors, self._engine, self._names = actors, engine, list(sources)
        self._steps: list[Step] = []
        self.recipe = Recipe(self.here.sources, self._steps)
        #: The actors that have been given their part.
        self._holders: dict[int, Any] = {}
        self._failures: Counter[int] = Counter()

    def ask(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        try:
            step = self.actors.pack((function, arguments), read_only=False)
        except Exception as error:
            raise InputError(
                f"the model, the loss or collate_fn cannot be sent to a Ray actor: {error}. Create "
                'such objects inside the function, or use backend="local".'
            ) from None
        replies = self._replies(ray.put(step))
        for text, kind in dict.fromkeys(each for _, warned in replies for each in warned):
            warnings.warn(text, kind, stacklevel=2)
        for answer, _ in replies:
            if isinstance(answer, Exception):
                raise answer
        self._steps.append((function, arguments))
        return [answer for answer, _ in replies]

    def _replies(self, step: Any) -> list[Any]:
        calls: dict[int, Any] = {}
        while True:
            for index, actor in self.actors.spawn().items():
                recipe = None
                if self._holders.get(index) is not actor:
                    own = self.recipe.of(self._clients(index))
                    recipe, self._holders[index] = self.actors.pack(own, read_only=False), actor
                if recipe or index not in calls:
                    calls[index] = actor.prepare.remote(recipe, step, self.actors.threads)
            try:
                return [self.actors.wait(call, index).open() for index, call in calls.items()]
            except ActorLostError as lost:
                self._recover(lost)

    def _recover(self, lost: ActorLostError) -> None:
        self._failures[lost.actor] += 1
        who = f"client {listing(self._clients(lost.actor))}"
        if lost.hung:
            raise RunError(
                f"{who} did not load its data within {start_seconds(self._engine):g} s. "
                "If it is only slow, raise engine.timeout."
            ) from None
        if self._failures[lost.actor] > self._engine.restarts:
            raise RunError(
                f"the actor of {who} died while loading its data. Look for a crash or a lack of "
                "memory, or raise engine.restarts."
            ) from None
        self.actors.drop(lost.actor)

    def _clients(self, actor: int) -> list[str]:
        return [self._names[client] for client in self.actors.members[actor]]


def _enter(part: Part, folder: str) -> None:
    """A relative path means what it does in the driver, on any node that has that folder."""
    with suppress(OSError):
        os.chdir(folder)
