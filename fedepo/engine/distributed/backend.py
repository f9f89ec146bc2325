"""Creates a run's actors, and replaces those that die."""

import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import ray
from ray.actor import ActorHandle
from ray.exceptions import (
    ActorUnschedulableError,
    GetTimeoutError,
    OutOfMemoryError,
    RayActorError,
    RayError,
    RayTaskError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fedepo.engine.backend import STRETCH
from fedepo.engine.distributed.actors import ClientActor, Contact, ServerActor
from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.distributed.payload import pack
from fedepo.engine.distributed.placement import live_nodes, node_for, place, this_machine
from fedepo.engine.distributed.transport import HAS_SOCKETS
from fedepo.engine.distributed.workers import ActorLostError
from fedepo.engine.job import Engine, Job
from fedepo.engine.server import Report, Snapshot
from fedepo.errors import InputError, RunError, listing
from fedepo.objectives.clients import Clients

_SERVER = -1
#: An actor is unschedulable if its node had died, and Ray had not yet noticed.
_LOSSES = (RayActorError, ActorUnschedulableError, OutOfMemoryError, GetTimeoutError)
_LEAST_START_SECONDS = 120.0
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
#: Snapshots travel to the driver no faster than this, which keeps their cost to a few percent.
_SNAPSHOT_BYTES_PER_SECOND = 20 * 2**20
#: Nor do the clients' states leave their actors more often, unless checkpoints need them sooner.
_CLIENT_STATES_SECONDS = 5.0


@contextmanager
def ray_backend(job: Job, clients: Clients, engine: Engine) -> Iterator["RayBackend"]:
    """The back end on Ray. What can be refused before Ray starts is refused then."""
    if not ray.is_initialized() and engine.address is None:
        clients.check_device(engine.device)
        place(clients, engine, this_machine(engine))
    _check_travels(job, clients)
    with cluster(engine.address):
        backend = RayBackend(clients, engine)
        try:
            yield backend
        finally:
            backend.close()


class RayBackend:
    """Any fault has one remedy: replace the actor, and go on from the newest snapshot.

    Rounds are deterministic, so going over one again changes nothing.
    """

    def __init__(self, clients: Clients, engine: Engine) -> None:
        self._dtype, self._engine = clients.dtype, engine
        nodes = live_nodes()
        self._placement = place(clients, engine, nodes)
        self._home = ray.get_runtime_context().get_node_id()
        self._with_code = engine.address is not None or any(n.id != self._home for n in nodes)
        self._clients = clients
        self._start_seconds = max(engine.timeout, _LEAST_START_SECONDS)
        # The driver owns the payloads, so they outlive any actor and any other node.
        self._payloads: dict[int, Any] = {}
        self._actors: dict[int, Any] = {}
        self._loading: dict[int, Any] = {}
        self._addresses: dict[int, str | None] = {}
        self._failures: Counter[int] = Counter()
        self._suspects: set[int] = set()
        self._replaced: list[int] = []

    @property
    def notes(self) -> list[str]:
        if not (count := len(self._replaced)):
            return []
        actors, members = set(self._replaced), self._placement.members
        clients = [client for actor in actors - {_SERVER} for client in members[actor].tolist()]
        whose = ["the server"] if _SERVER in actors else []
        whose += [listing(self._names(sorted(clients)))] if clients else []
        what = "1 lost actor was" if count == 1 else f"{count} lost actors were"
        return [f"{what} replaced ({' and '.join(whose)}); no work was skipped."]

    def begin(self, job: Job, start: Snapshot) -> None:
        self._job, self._snapshot, self._attached = job, start, False
        self._pending: Any = None
        self._snapshot_due, self._failed_at = 0.0, -1
        #: The last round that is known to have been done. The snapshot may be older.
        self._reached = start.round

    def advance(self) -> Report:
        while True:
            try:
                self._attach()
                rest, snapshot = self._get(self._pending or self._next_stretch())
                report: Report = rest.open()._replace(snapshot=snapshot.open())
                self._pending = None
                if report.history:
                    self._reached = max(self._reached, int(report.history[-1]["round"]))
                if report.snapshot is not None:
                    self._snapshot = report.snapshot
                    size = sum(map(len, [rest.content, snapshot.content, *snapshot.buffers]))
                    pause = size / _SNAPSHOT_BYTES_PER_SECOND
                    if report.snapshot.client_states is not None:
                        least = min(_CLIENT_STATES_SECONDS, self._engine.checkpoint_seconds)
                        pause = max(pause, least)
                    self._snapshot_due = time.monotonic() + pause - STRETCH
                if not (report.status or report.error):
                    self._pending = self._next_stretch()  # it runs while the driver saves
            except ActorLostError as lost:
                self._recover(lost)
                continue
            if isinstance(report.error, ActorLostError):
                try:
                    self._recover(report.error)
                except RunError as error:
                    return report._replace(error=error)
                return report._replace(error=None)
            return report

    def ask(self, method: str, arguments: tuple[Any, ...], hurry: bool) -> Any:
        if hurry and not self._attached:
            return None
        while True:
            try:
                self._attach()
                reply = self._get(self._actors[_SERVER].ask.remote(method, arguments)).open()
                if isinstance(reply, Exception):
                    raise reply
                return reply
            except RunError as error:
                if hurry:
                    return None
                if not isinstance(error, ActorLostError):
                    raise
                self._recover(error, "in the final scoring")

    def close(self) -> None:
        for index in list(self._actors):
            self._end(index)
        self._payloads.clear()
        self._pending = None

    def _next_stretch(self) -> Any:
        return self._actors[_SERVER].advance.remote(STRETCH, time.monotonic() >= self._snapshot_due)

    def _attach(self) -> None:
        """Start the actors that are missing, and connect the server to all the clients."""
        if self._attached:
            return
        members, threads, gpus = self._placement
        nodes = live_nodes()
        if not nodes:
            raise RunError("the Ray cluster has no node with a CPU left.")
        places = {i: node_for(i, nodes) for i in range(len(members)) if i not in self._actors}
        for index, node in places.items():
            self._actors[index] = _spawn(ClientActor, node, gpus)
        if _SERVER not in self._actors:
            self._actors[_SERVER] = _spawn(ServerActor, self._home, 0)
        for index, node in places.items():
            self._loading[index] = self._actors[index].load.remote(
                self._payload(index), threads, self._engine.device, self._shares_node(node)
            )
        for index, call in list(self._loading.items()):
            self._addresses[index] = self._get(call, self._start_seconds, index)
            del self._loading[index]
            if self._addresses[index]:
                self._actors[index].serve.remote()
        contacts = [Contact(self._actors[i], self._addresses[i]) for i in range(len(members))]
        start = pack(
            (self._job, self._snapshot), read_only=self._job.lean, with_code=self._with_code
        )
        call = self._actors[_SERVER].attach.remote(
            start,
            contacts,
            members,
            self._dtype,
            self._engine.timeout,
            self._suspects,
            self._reached,
        )
        if lost := self._get(call):
            raise lost
        self._attached = True

    def _shares_node(self, node: str) -> bool:
        return HAS_SOCKETS and node == self._home and not self._placement.gpus

    def _payload(self, index: int) -> Any:
        if index not in self._payloads:
            clients = self._clients.subset(self._placement.members[index])
            payload = pack(clients, read_only=clients.read_only, with_code=self._with_code)
            self._payloads[index] = ray.put(payload)
        return self._payloads[index]

    def _get(self, call: Any, timeout: float | None = None, actor: int = _SERVER) -> Any:
        try:
            return ray.get(call, timeout=timeout)
        except _LOSSES as error:
            clients = [] if actor == _SERVER else self._placement.members[actor].tolist()
            raise ActorLostError(actor, isinstance(error, GetTimeoutError), clients) from None
        except RayTaskError as error:
            if isinstance(error.cause, InputError):
                raise error.cause from None
            if isinstance(error.cause, ImportError):
                raise InputError(
                    f"a Ray actor cannot import what it needs: {error.cause}. Install that on "
                    "every node, or import it at the top of your own module."
                ) from None
            where = "the server" if actor == _SERVER else "starting a client actor"
            raise RunError(f"{where} failed:\n\n{_COLOURS.sub('', str(error))}") from None
        except RayError as error:
            raise RunError(f"Ray failed: {error}") from None

    def _recover(self, lost: ActorLostError, when: str = "") -> None:
        """Drop the lost actor, for `_attach` to replace; or give up on it."""
        if self._reached > self._failed_at:
            self._failures.clear()
            self._suspects.clear()
            self._failed_at = self._reached
        self._failures[lost.actor] += 1
        tries, allowed = self._failures[lost.actor], self._engine.restarts
        if tries > allowed or (lost.hung and lost.actor in self._suspects):
            raise RunError(self._failure_message(lost, tries, when)) from None
        # The last try singles out the client. A hang costs a whole timeout, so that comes next.
        if lost.hung or tries == allowed:
            self._suspects.add(lost.actor)
        self._end(lost.actor)
        self._attached, self._pending, self._snapshot_due = False, None, 0.0
        self._replaced.append(lost.actor)

    def _failure_message(self, lost: ActorLostError, tries: int, when: str) -> str:
        names = self._names(lost.clients)
        who = {0: "the server actor", 1: f"client {listing(names)}"}.get(
            len(names), f"the actor of clients {listing(names)}"
        )
        waited = self._engine.timeout
        if lost.actor in self._loading:
            when, waited = "while starting", self._start_seconds
        elif not when and lost.actor == _SERVER:  # it took the number of its round with it
            when = f"after round {self._reached}"
        when = when or f"in round {self._reached + 1}"
        when += f" ({tries} {'try' if tries == 1 else 'tries'})"
        if lost.hung:
            return (
                f"{who} did not answer within {waited:g} s {when}. "
                "If it is only slow, raise engine.timeout."
            )
        return (
            f"{who} {'died' if tries == 1 else 'kept dying'} {when}. "
            "Look for a crash or a lack of memory, or raise engine.restarts."
        )

    def _names(self, clients: list[int]) -> list[str]:
        return [self._clients.names[client] for client in clients]

    def _end(self, index: int) -> None:
        self._loading.pop(index, None)
        self._addresses.pop(index, None)
        if actor := self._actors.pop(index, None):
            with suppress(RayError):
                ray.kill(actor)


_REMOTE: dict[type, Any] = {kind: ray.remote(kind) for kind in (ClientActor, ServerActor)}


def _spawn(kind: type, node: str, gpus: float) -> ActorHandle[Any]:
    """Actors reserve no CPU: Ray would leave them waiting for ever on a busy or small cluster."""
    where = "DEFAULT" if gpus else NodeAffinitySchedulingStrategy(node, soft=False)
    return _REMOTE[kind].options(num_cpus=0, num_gpus=gpus, scheduling_strategy=where).remote()


def _check_travels(job: Job, clients: Clients) -> None:
    def failure(value: Any) -> Exception | None:
        try:
            pack(value, read_only=True)
        except Exception as error:
            return error
        return None

    way_out = 'Create such objects inside the function, or use backend="local".'
    if error := failure(job.algorithm):
        raise InputError(f"the algorithm cannot be sent to a Ray actor: {error}. {way_out}")
    if failure(clients):
        for index, name in enumerate(clients.names):
            if error := failure(clients.subset(np.array([index]))):
                raise InputError(
                    f'client "{name}" cannot be sent to a Ray actor: {error}. {way_out}'
                )
