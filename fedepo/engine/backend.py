"""A run in progress, as the driver sees it; and the in-process back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from fedepo.arrays import Floats
from fedepo.engine.job import Engine, Job
from fedepo.engine.server import Report, Server, Snapshot
from fedepo.objectives.clients import Clients
from fedepo.objectives.worker import Buffers

#: Seconds per stretch of rounds: how often the driver hears from the server.
STRETCH = 0.2


class Backend(Protocol):
    """A server with its clients, wherever they run."""

    @property
    def notes(self) -> list[str]:
        """What the user should know about the faults that the run has survived."""

    def advance(self) -> Report:
        """The next stretch of rounds."""

    def score(self, w: Floats, hurry: bool) -> tuple[Floats, Buffers] | None:
        """`Server.score`. In a `hurry` no actor is started or replaced: the answer is then None."""


class LocalBackend:
    """The server and all the clients in this process."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self.notes: list[str] = []

    def advance(self) -> Report:
        return self._server.advance(STRETCH)

    def score(self, w: Floats, hurry: bool) -> tuple[Floats, Buffers] | None:
        return self._server.score(w)


@contextmanager
def local_backend(job: Job, clients: Clients, engine: Engine, start: Snapshot) -> Iterator[Backend]:
    clients.check_device(engine.device)
    with clients.open(engine.threads, engine.device) as worker:
        yield LocalBackend(Server(job, worker, start))
