"""Nothing is unpickled from a socket until the other end has shown that it belongs to the run."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from fedepo.engine.distributed.transport import HAS_SOCKETS, Listener, Message, SocketTransport

needs_sockets = pytest.mark.skipif(not HAS_SOCKETS, reason="abstract sockets are Linux's")


@pytest.fixture
def listening():
    with closing(Listener()) as listener, ThreadPoolExecutor(1) as pool:
        yield listener.address, pool.submit(listener.accept)


@needs_sockets
def test_the_two_ends_of_a_run_talk(listening):
    address, accepted = listening
    with closing(SocketTransport.connect(address, 60)) as one, closing(accepted.result()) as other:
        one.send(("losses", 3))
        assert other.receive() == ("losses", 3)


@needs_sockets
def test_an_actor_refuses_whoever_knows_only_its_name(listening):
    address, accepted = listening
    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.connect(address.name)
        stranger.sendall(bytes(len(address.greeting)))
        assert isinstance(accepted.exception(), ConnectionRefusedError)
        assert stranger.recv(1) == b""


@needs_sockets
def test_the_server_refuses_a_listener_with_another_answer(listening):
    address, accepted = listening
    with pytest.raises(ConnectionRefusedError, match="no part of this run"):
        SocketTransport.connect(address._replace(answer=address.greeting), 60)
    accepted.result().close()


def test_a_large_array_from_the_read_only_object_store_can_be_written_to():
    sent = np.arange(2.0**20)
    message = Message.of(sent)
    assert len(message.content) < 1000
    message.buffers[0].flags.writeable = False
    received = message.open()
    received += 1
    np.testing.assert_array_equal(received, np.arange(2.0**20) + 1)
