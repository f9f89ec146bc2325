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

import numpy as np
import ray
from ray import cloudpickle
from ray.actor import ActorHandle
from ray.exceptions import GetTimeoutError, RayError

#: Abstract sockets, which leave no file behind, and peer credentials are Linux's.
HAS_SOCKETS = sys.platform == "linux"

_LENGTH = struct.Struct("Q")
#: The length of a pickle, and the number of arrays that follow it, each after its own length.
_HEADER = struct.Struct("QQ")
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
    """Length-prefixed pickles over a Unix socket, between processes of one user only.

    A large array goes from its own memory straight into that of the array which is received.
    """

    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(peer)[1] != os.geteuid():
            connection.close()
            raise ConnectionRefusedError("the other end of the socket belongs to another user")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        self._inbox = memoryview(bytearray(_HEADER.size))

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
        large: list[memoryview] = []

        def keep_inside(buffer: pickle.PickleBuffer) -> bool:
            if (raw := buffer.raw()).nbytes <= _BUFFER_BYTES:
                return True
            large.append(raw)
            return False

        content = cloudpickle.dumps(request, protocol=5, buffer_callback=keep_inside)
        self._socket.sendall(_HEADER.pack(len(content), len(large)) + content)
        for raw in large:
            self._socket.sendall(_LENGTH.pack(raw.nbytes))
            self._socket.sendall(raw)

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
