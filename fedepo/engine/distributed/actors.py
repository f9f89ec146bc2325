"""The two kinds of Ray actor. Ray wraps these plain classes when a run starts."""

import pickle
import secrets
import socket
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np
from ray import cloudpickle
from ray.actor import ActorHandle
from threadpoolctl import threadpool_limits

from fedepo.arrays import Indices
from fedepo.engine.distributed.allocator import keep_freed_memory
from fedepo.engine.distributed.payload import Payload, pack
from fedepo.engine.distributed.transport import RayTransport, SocketTransport, Transport
from fedepo.engine.distributed.workers import ActorLostError, RemoteWorkers
from fedepo.engine.server import Server
from fedepo.errors import InputError, RunError


class Contact(NamedTuple):
    """How to reach a client actor: by its socket if it has one, else through Ray."""

    actor: ActorHandle[Any]
    address: str | None


class ClientActor:
    """Holds one client or many, with their data, and answers the server's requests."""

    def load(self, payload: Payload, threads: int, device: str, listen: bool) -> str | None:
        """Open the clients. Returns the address at which `serve` will answer, if asked to."""
        keep_freed_memory()
        self._open = ExitStack()
        clients = payload.open()
        threadpool_limits(threads)
        clients.check_device(device)
        self._worker = self._open.enter_context(clients.open(threads, device))
        if not listen:
            return None
        address = f"\0fedepo-{secrets.token_hex(16)}"
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(address)
        self._listener.listen()
        return address

    def serve(self) -> None:
        """Answer over the socket, one server after another, until the actor is ended."""
        while True:
            with (
                suppress(OSError),
                closing(SocketTransport(self._listener.accept()[0])) as transport,
            ):
                while True:
                    transport.send(self._reply(transport.receive()))

    def answer(self, request: bytes) -> bytes:
        """Answer one request that came as a Ray call."""
        return cloudpickle.dumps(self._reply(pickle.loads(request)))

    def _reply(self, request: tuple[Any, ...]) -> Any:
        method, *arguments = request
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return getattr(self._worker, method)(*arguments)
        except (InputError, RunError) as error:
            return error
        except Exception:
            return RunError(f"a client actor failed:\n\n{traceback.format_exc()}")


class ServerActor:
    """Runs the round loop and owns the algorithm's state. It never sees a client's data."""

    def __init__(self) -> None:
        keep_freed_memory()
        threadpool_limits(1)  # the cores belong to the clients
        self._transports = ExitStack()

    def attach(
        self,
        start: Payload,
        contacts: Sequence[Contact],
        members: Sequence[Indices],
        dtype: str,
        timeout: float,
        suspects: set[int],
        reached: int,
    ) -> ActorLostError | None:
        """Connect to the client actors and take up the run from a snapshot.

        The `suspects` stay so until the run is past the round that it had `reached` before.
        """
        self._transports.close()
        transports: list[Transport] = []
        for index, (actor, address) in enumerate(contacts):
            try:
                transport = (
                    SocketTransport.connect(address, timeout)
                    if address
                    else RayTransport(actor, timeout)
                )
            except OSError:
                return ActorLostError(index, False, members[index].tolist())
            transports.append(transport)
            self._transports.callback(transport.close)
        # Copies, or one array that lasts would keep the whole start in the object store.
        job, snapshot = start._replace(buffers=[each.copy() for each in start.buffers]).open()
        self._lean, self._reached = job.lean, reached
        self._worker = RemoteWorkers(transports, members, dtype, suspects)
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
