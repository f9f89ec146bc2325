"""The three kinds of Ray actor. Ray wraps these plain classes when a run starts."""

import traceback
from collections.abc import Collection, Mapping
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np
from ray.actor import ActorHandle
from threadpoolctl import threadpool_limits

from fedepo.arrays import Indices
from fedepo.engine.distributed.allocator import keep_freed_memory
from fedepo.engine.distributed.payload import Payload, pack
from fedepo.engine.distributed.transport import (
    Listener,
    Message,
    RayTransport,
    SocketAddress,
    SocketTransport,
)
from fedepo.engine.distributed.workers import ActorLostError, RemoteWorkers
from fedepo.engine.server import Server
from fedepo.errors import InputError, NotOnActorsError, RunError
from fedepo.objectives.parts import Part, Reply
from fedepo.objectives.worker import Worker


class Contact(NamedTuple):
    """How to reach an actor: by its socket if it has one, else through Ray."""

    actor: ActorHandle[Any]
    address: SocketAddress | None
    #: The clients for which it answers, in rising order.
    members: Indices
    #: Seconds that it may take over one request.
    timeout: float


class ClientActor:
    """Holds one client or many, with their data, and answers the server's requests."""

    #: Its clients' data, if it has loaded that itself.
    _part: Part | None = None

    def prepare(self, recipe: Payload | None, step: Payload, threads: int) -> Payload:
        """Before `load`, take one step in loading its own data. The first comes with a recipe."""
        threadpool_limits(threads)
        self._part = self._part or Part({})
        try:
            opened = recipe and recipe.open()
        except Exception as error:
            cause = NotOnActorsError(f"a Ray actor cannot unpickle a client: {error}.")
            return pack(Reply(cause, []))
        return pack(self._part.attempt(opened, step.open()))

    def load(
        self, payload: Payload, threads: int, device: str, listen: bool
    ) -> SocketAddress | None:
        """Open the clients. Returns the address at which `serve` will answer, if asked to."""
        keep_freed_memory()
        self._open = ExitStack()
        clients = payload.open().holding(self._part) if self._part else payload.open()
        threadpool_limits(threads)
        clients.check_device(device)
        self._worker = self._open.enter_context(clients.open(threads, device))
        if not listen:
            return None
        self._listener = Listener()
        return self._listener.address

    def serve(self) -> None:
        """Answer over the socket, one server after another, until the actor is ended."""
        while True:
            with suppress(OSError), closing(self._listener.accept()) as transport:
                while True:
                    transport.send(_reply(self._worker, transport.receive()))

    def answer(self, request: Message) -> Message:
        """Answer one request that came as a Ray call."""
        return Message.of(_reply(self._worker, request.open()))


class AggregatorActor:
    """Stands for the client actors of one node, as if they were one packed actor.

    So a model crosses the network once for each node, and so does the sum of its gradients.
    """

    def __init__(self) -> None:
        keep_freed_memory()
        threadpool_limits(1)  # the cores belong to the clients
        self._transports = ExitStack()

    def attach(self, dtype: Payload, contacts: Mapping[int, Contact]) -> ActorLostError | None:
        """Connect to the client actors. Opening a payload gives the driver's import path."""
        self._clients = np.sort(np.concatenate([each.members for each in contacts.values()]))
        self._lost: ActorLostError | None = None
        own = {
            index: contact._replace(members=np.searchsorted(self._clients, contact.members))
            for index, contact in contacts.items()
        }
        try:
            self._worker = _connect(own, dtype.open(), (), self._transports)
        except ActorLostError as lost:
            self._note(lost)
        return self._lost

    def answer(self, request: Message) -> Message:
        """After a loss, replies lie unread. So the loss is the answer until the next `attach`."""
        reply = self._lost or _reply(self._worker, request.open())
        if isinstance(reply, ActorLostError) and not self._lost:
            self._note(reply)
        return Message.of(self._lost or reply)

    def _note(self, lost: ActorLostError) -> None:
        self._lost = ActorLostError(lost.actor, lost.hung, self._clients[lost.clients].tolist())


class ServerActor:
    """Runs the round loop and owns the algorithm's state. It never sees a client's data."""

    def __init__(self) -> None:
        keep_freed_memory()
        threadpool_limits(1)  # the cores belong to the clients
        self._transports = ExitStack()

    def attach(
        self,
        start: Payload,
        contacts: Mapping[int, Contact],
        dtype: str,
        suspects: set[int],
        reached: int,
    ) -> ActorLostError | None:
        """Connect to the client actors and take up the run from a snapshot.

        The `suspects` stay so until the run is past the round that it had `reached` before.
        """
        try:
            self._worker = _connect(contacts, dtype, suspects, self._transports)
        except ActorLostError as lost:
            return lost
        # Copies, or one array that lasts would keep the whole start in the object store.
        job, snapshot = start._replace(buffers=[each.copy() for each in start.buffers]).open()
        self._lean, self._reached = job.lean, reached
        self._server = Server(job, self._worker, snapshot)
        return None

    def advance(self, seconds: float, with_snapshot: bool) -> tuple[Payload, Payload]:
        """The report, and apart from it the snapshot, which may stay in shared memory."""
        report = self._server.advance(seconds, with_snapshot)
        if report.history and report.history[-1]["round"] > self._reached:
            self._worker.clear_suspicion()
        return pack(report._replace(snapshot=None)), pack(report.snapshot, read_only=self._lean)

    def ask(self, method: str, arguments: tuple[Any, ...]) -> Payload:
        try:
            return pack(getattr(self._server, method)(*arguments))
        except (InputError, RunError) as error:
            return pack(error)


def _connect(
    contacts: Mapping[int, Contact],
    dtype: str,
    suspects: Collection[int],
    opened: ExitStack,
) -> RemoteWorkers:
    """These actors as one worker. The connections that were `opened` before are closed."""
    opened.close()
    # `RemoteWorkers` knows an actor by its position, and never asks one that has no clients.
    transports: list[Any] = [None] * (max(contacts) + 1)
    members: list[Indices] = [np.empty(0, np.int64)] * len(transports)
    for index, (actor, address, clients, timeout) in contacts.items():
        members[index] = clients
        try:
            transports[index] = (
                SocketTransport.connect(address, timeout)
                if address
                else RayTransport(actor, timeout)
            )
        except OSError as error:
            hung = isinstance(error, TimeoutError)
            raise ActorLostError(index, hung, members[index].tolist()) from None
        opened.callback(transports[index].close)
    return RemoteWorkers(transports, members, dtype, suspects)


def _reply(worker: Worker, request: tuple[Any, ...]) -> Any:
    method, *arguments = request
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return getattr(worker, method)(*arguments)
    except (InputError, RunError) as error:
        return error
    except Exception:
        return RunError(f"a client actor failed:\n\n{traceback.format_exc()}")
