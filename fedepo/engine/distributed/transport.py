"""How the server reaches a client actor.

A Ray call and its answer take about 2 ms, and over 10 ms with a large model. Between two actors
on one node a Unix socket does the same in a tenth of that, so it is used wherever it can be.
"""

import os
import pickle
import socket
import struct
import sys
from typing import Any, Protocol

import ray
from ray import cloudpickle
from ray.actor import ActorHandle
from ray.exceptions import GetTimeoutError, RayError

#: Abstract sockets, which leave no file behind, and peer credentials are Linux's.
HAS_SOCKETS = sys.platform == "linux"

_LENGTH = struct.Struct("Q")
_CREDENTIALS = struct.Struct("iII")
_BUFFER_BYTES = 4 * 2**20


class Transport(Protocol):
    """Requests and replies alternate. Both raise TimeoutError or ConnectionError on a fault."""

    def send(self, request: Any) -> None: ...

    def receive(self) -> Any: ...

    def close(self) -> None: ...


class RayTransport:
    """One Ray call per request, to an actor on any node."""

    def __init__(self, actor: ActorHandle[Any], timeout: float) -> None:
        self._actor, self._timeout = actor, timeout

    def send(self, request: Any) -> None:
        self._reply: Any = self._actor.answer.remote(cloudpickle.dumps(request))

    def receive(self) -> Any:
        try:
            return pickle.loads(ray.get(self._reply, timeout=self._timeout))
        except GetTimeoutError:
            raise TimeoutError from None
        except RayError as error:
            raise ConnectionError from error

    def close(self) -> None:
        pass


class SocketTransport:
    """Length-prefixed pickles over a Unix socket, between processes of one user only."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(peer)[1] != os.geteuid():
            connection.close()
            raise ConnectionRefusedError("the other end of the socket belongs to another user")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._inbox = memoryview(bytearray(_LENGTH.size))

    @classmethod
    def connect(cls, address: str, timeout: float) -> "SocketTransport":
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.settimeout(timeout)
            connection.connect(address)
        except OSError:
            connection.close()
            raise
        return cls(connection)

    def send(self, request: Any) -> None:
        content = cloudpickle.dumps(request)
        self._socket.sendall(_LENGTH.pack(len(content)) + content)

    def receive(self) -> Any:
        return pickle.loads(self._read(_LENGTH.unpack(self._read(_LENGTH.size))[0]))

    def close(self) -> None:
        self._socket.close()

    def _read(self, size: int) -> memoryview:
        if len(self._inbox) < size:
            self._inbox = memoryview(bytearray(size))
        done = 0
        while done < size:
            if not (arrived := self._socket.recv_into(self._inbox[done:size])):
                raise ConnectionResetError
            done += arrived
        return self._inbox[:size]
