"""Drives a run on Ray, and goes on after a fault."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fedepo.engine.backend import STRETCH
from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.distributed.launcher import SERVER, Launcher
from fedepo.engine.distributed.parts import RayParts
from fedepo.engine.distributed.payload import pack
from fedepo.engine.distributed.placement import check_before_start
from fedepo.engine.distributed.resources import start_seconds
from fedepo.engine.distributed.transport import HAS_SOCKETS
from fedepo.engine.distributed.workers import ActorLostError
from fedepo.engine.job import Engine, Job
from fedepo.engine.server import Report, Snapshot
from fedepo.errors import InputError, RunError, listing
from fedepo.objectives.clients import Clients

#: Snapshots travel to the driver no faster than this, which keeps their cost to a few percent.
_SNAPSHOT_BYTES_PER_SECOND = 20 * 2**20
#: Nor do the clients' states leave their actors more often, unless checkpoints need them sooner.
_CLIENT_STATES_SECONDS = 5.0


@contextmanager
def ray_backend(job: Job, clients: Clients, engine: Engine) -> Iterator["RayBackend"]:
    """The back end on Ray. What can be refused before Ray starts is refused then."""
    check_before_start(clients, engine)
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
        self._clients, self._engine = clients, engine
        self._loaded = loaded = clients.parts if isinstance(clients.parts, RayParts) else None
        self._actors = loaded.actors if loaded else Launcher(clients, engine, HAS_SOCKETS)
        self._actors.clients = clients
        self._failures: Counter[int] = Counter()
        self._suspects: set[int] = set()

    @property
    def notes(self) -> list[str]:
        if not (count := len(self._actors.replaced)):
            return []
        actors, members = set(self._actors.replaced), self._actors.members
        holders = [each for each in actors - {SERVER} if not self._actors.is_aggregator(each)]
        clients = [client for actor in holders for client in members[actor].tolist()]
        whose = ["the server"] if SERVER in actors else []
        whose += ["an aggregator"] if any(map(self._actors.is_aggregator, actors)) else []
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
                rest, snapshot = self._actors.get(self._pending or self._next_stretch())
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
                reply = self._actors.get(self._actors.server.ask.remote(method, arguments)).open()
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
        (self._loaded or self._actors).close()
        self._pending = None

    def _next_stretch(self) -> Any:
        return self._actors.server.advance.remote(STRETCH, time.monotonic() >= self._snapshot_due)

    def _attach(self) -> None:
        """Start the actors that are missing, and connect the server to all the clients."""
        if self._attached:
            return
        contacts = self._actors.start()
        call = self._actors.server.attach.remote(
            self._actors.pack((self._job, self._snapshot), read_only=self._job.lean),
            contacts,
            self._clients.dtype,
            self._actors.seen_by_server(self._suspects),
            self._reached,
        )
        if lost := self._actors.get(call):
            raise lost
        self._attached = True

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
        self._actors.drop(lost.actor)
        self._attached, self._pending, self._snapshot_due = False, None, 0.0

    def _failure_message(self, lost: ActorLostError, tries: int, when: str) -> str:
        names = self._names(lost.clients)
        who = {0: "the server actor", 1: f"client {listing(names)}"}.get(
            len(names), f"the actor of clients {listing(names)}"
        )
        if self._actors.is_aggregator(lost.actor):
            who = f"the aggregator of clients {listing(names)}"
        waited = self._actors.timeout(lost.actor)
        if lost.actor in self._actors.loading:
            when, waited = "while starting", start_seconds(self._engine)
        elif not when and lost.actor == SERVER:  # it took the number of its round with it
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
