"""How one actor reaches another.

A Ray call and its answer take about 2 ms, and over 10 ms with a large model. Between two actors
on one node a Unix socket does the same in a tenth of that, so it is used wherever it can be.
"""

import os
import pickle
import secrets
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
import ray
from ray import cloudpickle
from ray.actor import ActorHandle
from ray.exceptions import GetTimeoutError, RayError

from fedepo.arrays import Array

#: Abstract sockets, which leave no file behind, and peer credentials are Linux's.
HAS_SOCKETS = sys.platform == "linux"

_LENGTH = struct.Struct("Q")
#: The length of a pickle, and the number of arrays that follow it, each after its own length.
_HEADER = struct.Struct("QQ")
_CREDENTIALS = struct.Struct("iII")
_BUFFER_BYTES = 4 * 2**20
_SECRET_BYTES = 32
_GREETING_SECONDS = 10.0


class Transport(Protocol):
    """Requests and replies alternate. Both raise TimeoutError or ConnectionError on a fault."""

    def send(self, request: Any) -> None: ...

    def receive(self) -> Any: ...

    def close(self) -> None: ...


class Message(NamedTuple):
    """A pickle, and beside it the large arrays, which are not copied into it."""

    content: bytes
    buffers: list[Array]

    @classmethod
    def of(cls, value: Any) -> "Message":
        buffers = []

        def keep_inside(buffer: pickle.PickleBuffer) -> bool:
            if (raw := buffer.raw()).nbytes <= _BUFFER_BYTES:
                return True
            buffers.append(np.frombuffer(raw, np.uint8))
            return False

        return cls(cloudpickle.dumps(value, protocol=5, buffer_callback=keep_inside), buffers)

    def open(self) -> Any:
        """With copies of the arrays, since Ray's object store is read-only."""
        return pickle.loads(self.content, buffers=[each.copy() for each in self.buffers])


class RayTransport:
    """One Ray call per request, to an actor on any node."""

    def __init__(self, actor: ActorHandle[Any], timeout: float) -> None:
        self._actor, self._timeout = actor, timeout

    def send(self, request: Any) -> None:
        self._reply: Any = self._actor.answer.remote(Message.of(request))

    def receive(self) -> Any:
        reply, self._reply = self._reply, None  # or it would stay in the object store
        try:
            return ray.get(reply, timeout=self._timeout).open()
        except GetTimeoutError:
            raise TimeoutError from None
        except RayError as error:
            raise ConnectionError from error

    def close(self) -> None:
        pass


class SocketAddress(NamedTuple):
    """Any process can find an abstract socket. Its secrets travel through Ray alone."""

    name: str
    #: What the end that connects must say first, and what the end that listens must answer.
    greeting: bytes
    answer: bytes


class Listener:
    """The end of a socket at which an actor waits."""

    def __init__(self) -> None:
        words = secrets.token_bytes(_SECRET_BYTES), secrets.token_bytes(_SECRET_BYTES)
        self.address = SocketAddress(f"\0fedepo-{secrets.token_hex(16)}", *words)
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.bind(self.address.name)
        self._socket.listen()

    def accept(self) -> "SocketTransport":
        """Raises OSError if the next to connect does not know the secret."""
        with _closed_on_error(self._socket.accept()[0]) as connection:
            connection.settimeout(_GREETING_SECONDS)
            transport = SocketTransport(connection)
            transport.expect(self.address.greeting)
            connection.sendall(self.address.answer)
            connection.settimeout(None)
        return transport

    def close(self) -> None:
        self._socket.close()


class SocketTransport:
    """Length-prefixed pickles over a Unix socket, between two actors of one run only.

    A large array goes from its own memory straight into that of the array which is received.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(peer)[1] != os.geteuid():
            raise ConnectionRefusedError("the other end of the socket belongs to another user")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._inbox = memoryview(bytearray(_HEADER.size))

    @classmethod
    def connect(cls, address: SocketAddress, timeout: float) -> "SocketTransport":
        with _closed_on_error(socket.socket(socket.AF_UNIX)) as connection:
            connection.settimeout(timeout)
            connection.connect(address.name)
            transport = cls(connection)
            connection.sendall(address.greeting)
            transport.expect(address.answer)
        return transport

    def expect(self, secret: bytes) -> None:
        """A pickle can run any code, so none is read before this has passed."""
        if not secrets.compare_digest(
            bytes(self._fill(memoryview(bytearray(len(secret))))), secret
        ):
            raise ConnectionRefusedError("the other end of the socket is no part of this run")

    def send(self, request: Any) -> None:
        content, large = Message.of(request)
        self._socket.sendall(_HEADER.pack(len(content), len(large)) + content)
        for raw in large:
            self._socket.sendall(_LENGTH.pack(raw.nbytes))
            self._socket.sendall(raw.data)

    def receive(self) -> Any:
        size, count = _HEADER.unpack(self._fill(self._inbox[: _HEADER.size]))
        if len(self._inbox) < size:
            self._inbox = memoryview(bytearray(size))
        content, large = self._fill(self._inbox[:size]), []
        for _ in range(count):
            (size,) = _LENGTH.unpack(self._fill(memoryview(bytearray(_LENGTH.size))))
            large.append(self._fill(np.empty(size, np.uint8).data))
        return pickle.loads(content, buffers=large)

    def close(self) -> None:
        self._socket.close()

    def _fill(self, room: memoryview) -> memoryview:
        done = 0
        while done < len(room):
            if not (arrived := self._socket.recv_into(room[done:])):
                raise ConnectionResetError
            done += arrived
        return room


@contextmanager
def _closed_on_error(connection: socket.socket) -> Iterator[socket.socket]:
    try:
        yield connection
    except OSError:
        connection.close()
        raise
