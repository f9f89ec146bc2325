"""Chooses where clients load their data: in the processes that will compute for them."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from fedepo.engine.diagnoses.leakage import found_on_actors
from fedepo.engine.distributed.cluster import preloading
from fedepo.engine.job import Engine
from fedepo.errors import NotOnActorsError
from fedepo.objectives.clients import Clients
from fedepo.objectives.parts import Hosts, Parts
from fedepo.objectives.problem import Problem

#: All that an actor imports for torch clients.
_TORCH_CLIENTS = "fedepo.objectives.neural.callables"


def head_start(engine: Engine, torch: bool) -> AbstractContextManager[None]:
    """Let the actors of a run inside do their imports while the driver reads and checks."""
    if engine.backend == "local":
        return nullcontext()
    return preloading(engine.address, *[_TORCH_CLIENTS] * torch)


@contextmanager
def open_hosts(engine: Engine) -> Iterator[Hosts]:
    """Ray starts only if they are used. A run inside takes over the actors, with their rows."""
    with ExitStack() as stack:
        yield Hosts() if engine.backend == "local" else _RayHosts(engine, stack)


class _RayHosts(Hosts):
    def __init__(self, engine: Engine, stack: ExitStack) -> None:
        self._engine, self._stack = engine, stack

    def load(
        self, build: Callable[[Parts], Problem], sources: Mapping[str, Any], outline: Clients
    ) -> Problem:
        from fedepo.engine.distributed.parts import ray_parts

        try:
            with ExitStack() as stack:
                parts = stack.enter_context(ray_parts(sources, outline, self._engine))
                problem = build(parts)
                problem = replace(problem, repeating_label=found_on_actors(problem, parts))
                self._stack.push(stack.pop_all())
                return problem
        except NotOnActorsError as cause:
            warnings.warn(f"the driver loads all the data, since {cause}", stacklevel=2)
        return super().load(build, sources, outline)
