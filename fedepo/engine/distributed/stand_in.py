"""What a private cluster's raylet starts in place of its workers and its agents.

This file runs as a script, on the standard library alone, and so starts within milliseconds.
Its arguments end with Ray's own command, which takes over the process if that proves necessary.
"""

import json
import os
import select
import socket
import sys
from contextlib import suppress
from pathlib import Path

_LOOK_SECONDS = 1.0


def _worker(address: str, *command: str) -> None:
    """Have the fork server make this worker. One with a runtime environment needs a new Python."""
    if not any(each.startswith("--serialized-runtime-env-context") for each in command):
        with suppress(OSError), socket.socket(socket.AF_UNIX) as server:
            server.connect(address)
            socket.send_fds(server, [b"?"], [1, 2])
            server.sendall(
                json.dumps([command, dict(os.environ), str(Path.cwd())]).encode() + b"\n"
            )
            if server.recv(1):
                return
    os.execv(command[0], command)


def _agent(host: str, port_file: str, port_flag: str, *command: str) -> None:
    """Hold the agent's port until the raylet first calls. That call fails, and is repeated."""
    raylet = os.getppid()
    with socket.create_server((host, 0), family=socket.getaddrinfo(host, 0)[0][0]) as listener:
        port = listener.getsockname()[1]
        (draft := Path(f"{port_file}.new")).write_text(str(port))
        draft.rename(port_file)
        while not select.select([listener], [], [], _LOOK_SECONDS)[0]:
            if os.getppid() != raylet:
                return
    os.execv(command[0], [*command, f"{port_flag}={port}"])


if __name__ == "__main__":
    if sys.argv[1] == "worker":
        _worker(*sys.argv[2:])
    else:
        _agent(*sys.argv[2:])
