"""Starts a run's actors on their nodes, and connects them.

An actor is known by an index: the client actors first, then the aggregators, and `SERVER`.
"""

import re
import time
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import ray
from ray.exceptions import (
    ActorUnschedulableError,
    OutOfMemoryError,
    RayActorError,
    RayError,
    RayTaskError,
)

from fedepo.arrays import Indices
from fedepo.engine.distributed.actors import AggregatorActor, ClientActor, Contact, ServerActor
from fedepo.engine.distributed.payload import Payload, pack
from fedepo.engine.distributed.placement import Node, place
from fedepo.engine.distributed.resources import Resources, Slot, sends_code, start_seconds
from fedepo.engine.distributed.transport import SocketAddress
from fedepo.engine.distributed.workers import ActorLostError
from fedepo.engine.job import Engine
from fedepo.errors import ClientError, InputError, RunError
from fedepo.objectives.clients import Clients

SERVER = -1
#: An actor is unschedulable if its node had died, and Ray had not yet noticed.
_LOSSES = (RayActorError, ActorUnschedulableError, OutOfMemoryError)
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_LOOK_SECONDS = 1.0
_REMOTE: dict[type, Any] = {
    kind: ray.remote(kind) for kind in (ClientActor, AggregatorActor, ServerActor)
}


class Launcher:
    """Who holds which clients, and who adds up whose replies, is settled at the first `start`.

    So sums keep their order wherever a replacement lands.
    """

    def __init__(self, clients: Clients, engine: Engine, sockets: bool) -> None:
        self.clients, self._engine, self._sockets = clients, engine, sockets
        self._resources = Resources(engine, len(clients.names))
        self._home = ray.get_runtime_context().get_node_id()
        #: The clients behind each client actor and each aggregator.
        self.members: dict[int, Indices] = {}
        #: The actor to which each of those answers.
        self._parents: dict[int, int] = {}
        #: Those that have not yet opened their clients.
        self.loading: dict[int, Any] = {}
        #: One entry for each actor that was lost.
        self.replaced: list[int] = []
        self._handles: dict[int, Any] = {}
        self._nodes: dict[int, str] = {}
        self._addresses: dict[int, SocketAddress | None] = {}
        # The driver owns the payloads, so they outlive any actor and any other node.
        self._payloads: dict[int, Any] = {}

    @property
    def server(self) -> Any:
        return self._handles[SERVER]

    def spawn(self) -> dict[int, Any]:
        """Create the actors that are missing, still empty. Returns all the client actors."""
        alive = _alive()
        for index in [index for index in self._handles if self._nodes[index] not in alive]:
            self.drop(index)
        if not self.members or len(self._handles) <= len(self.members):
            self._spawn_missing(self._resources.acquire(), alive)
        return {index: self._handles[index] for index in range(self._client_actors)}

    def start(self) -> dict[int, Contact]:
        """Start the actors that are missing. Returns those that the server is to talk to."""
        for index, actor in self.spawn().items():
            if index not in self.loading and index not in self._addresses:
                listen = self._sockets and self._nodes[index] == self._nodes[self._parents[index]]
                self.loading[index] = actor.load.remote(
                    self._payload(index), self.threads, self._engine.device, listen
                )
        for index, call in list(self.loading.items()):
            self._addresses[index] = self.wait(call, index)
            del self.loading[index]
            if self._addresses[index]:
                self._handles[index].serve.remote()
        calls = {
            index: self._handles[index].attach.remote(
                pack(self.clients.dtype), self._contacts(index)
            )
            for index in self.members
            if self.is_aggregator(index)
        }
        for index, call in calls.items():
            if lost := self.get(call, index):
                raise lost
        return self._contacts(SERVER)

    def pack(self, value: Any, read_only: bool) -> Payload:
        return pack(value, read_only=read_only, with_code=sends_code(self._engine))

    def is_aggregator(self, index: int) -> bool:
        return index >= self._client_actors

    def timeout(self, index: int) -> float:
        """An aggregator waits for each of its actors in turn, and must be the first to give up."""
        behind = self._children[index] if index != SERVER else 0
        return self._engine.timeout * (1 + behind)

    def seen_by_server(self, actors: Collection[int]) -> set[int]:
        """These actors, or the aggregators that stand for them."""
        parents = ((actor, self._parents.get(actor, SERVER)) for actor in actors)
        return {actor if parent == SERVER else parent for actor, parent in parents}

    def get(self, call: Any, actor: int = SERVER) -> Any:
        """The answer of an actor. Ray's errors become ours."""
        try:
            return ray.get(call)
        except _LOSSES:
            raise self._lost(actor, hung=False) from None
        except RayTaskError as error:
            if isinstance(error.cause, InputError | ClientError):
                raise error.cause from None
            if isinstance(error.cause, ImportError):
                raise InputError(
                    f"a Ray actor cannot import what it needs: {error.cause}. Install that on "
                    "every node, or import it at the top of your own module."
                ) from None
            where = "the server" if actor == SERVER else "starting a client actor"
            raise RunError(f"{where} failed:\n\n{_COLOURS.sub('', str(error))}") from None
        except RayError as error:
            raise RunError(f"Ray failed: {error}") from None

    def drop(self, index: int) -> None:
        """End a lost actor, for `start` to replace."""
        self._end(index)
        self.replaced.append(index)

    def close(self) -> None:
        for index in list(self._handles):
            self._end(index)
        self._payloads.clear()
        self._resources.release()

    def _plan(self, nodes: list[Node]) -> None:
        """Each other node with several client actors gets an aggregator."""
        members, self.threads = place(self.clients, self._engine, nodes)
        self.members, self._client_actors = dict(enumerate(members)), len(members)
        self._parents = dict.fromkeys(self.members, SERVER)
        by_node = defaultdict(list)
        for index in self.members:
            by_node[self._resources.slot(index).node].append(index)
        for node, actors in by_node.items():
            if node != self._home and len(actors) > 1:
                index = len(self.members)
                self.members[index] = np.sort(np.concatenate([members[each] for each in actors]))
                self._parents |= dict.fromkeys(actors, index) | {index: SERVER}
        self._children = Counter(self._parents.values())

    def _spawn_missing(self, nodes: list[Node], alive: set[str]) -> None:
        if not self.members:
            self._plan(nodes)
        missing = [index for index in (*self.members, SERVER) if index not in self._handles]
        kind: type
        for index in missing:
            if index == SERVER:
                kind, slot = ServerActor, Slot(self._home)
            elif not self.is_aggregator(index):
                kind, slot = ClientActor, self._resources.slot(index)
                self._resources.occupy(index, self.threads)
            elif self._nodes.get(index) in alive:  # some of its actors listen only there
                kind, slot = AggregatorActor, Slot(self._nodes[index])
            else:
                kind, slot = AggregatorActor, Slot(self._nodes[min(self._contacts(index))])
            self._handles[index] = _REMOTE[kind].options(**slot.options()).remote()
            self._nodes[index] = slot.node

    def wait(self, call: Any, index: int) -> Any:
        """An actor whose GPU has gone with its node would wait for Ray to find another."""
        deadline = time.monotonic() + start_seconds(self._engine)
        while not ray.wait([call], timeout=_LOOK_SECONDS)[0]:
            if (hung := time.monotonic() > deadline) or self._nodes[index] not in _alive():
                raise self._lost(index, hung)
        return self.get(call, index)

    def _contacts(self, parent: int) -> dict[int, Contact]:
        return {
            index: Contact(
                self._handles[index],
                self._addresses.get(index),
                self.members[index],
                self.timeout(index),
            )
            for index, its_parent in self._parents.items()
            if its_parent == parent
        }

    def _payload(self, index: int) -> Any:
        if index not in self._payloads:
            clients = self.clients.subset(self.members[index])
            self._payloads[index] = ray.put(self.pack(clients, clients.read_only))
        return self._payloads[index]

    def _lost(self, index: int, hung: bool) -> ActorLostError:
        return ActorLostError(index, hung, [] if index == SERVER else self.members[index].tolist())

    def _end(self, index: int) -> None:
        self.loading.pop(index, None)
        self._addresses.pop(index, None)
        if actor := self._handles.pop(index, None):
            with suppress(RayError):
                ray.kill(actor)


def _alive() -> set[str]:
    return {node["NodeID"] for node in ray.nodes() if node["Alive"]}
