"""A server with its clients, as the driver sees them; and the in-process back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from fedepo.engine.job import Engine, Job
from fedepo.engine.server import Report, Server, Snapshot
from fedepo.objectives.clients import Clients
from fedepo.objectives.worker import Worker

#: Seconds per stretch of rounds: how often the driver hears from the server.
STRETCH = 0.2


class Backend(Protocol):
    @property
    def notes(self) -> list[str]:
        """What the user should know about the faults that the run has survived."""

    def begin(self, job: Job, start: Snapshot) -> None:
        """Give the server a job. The clients and their rows stay where they are."""

    def advance(self) -> Report:
        """The next stretch of rounds."""

    def ask(self, method: str, arguments: tuple[Any, ...], hurry: bool) -> Any:
        """Call the server. In a `hurry` no actor is started or replaced: None says so."""


class LocalBackend:
    """The server and all the clients in this process."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self.notes: list[str] = []

    def begin(self, job: Job, start: Snapshot) -> None:
        self._server = Server(job, self._worker, start)

    def advance(self) -> Report:
        return self._server.advance(STRETCH)

    def ask(self, method: str, arguments: tuple[Any, ...], hurry: bool) -> Any:
        return getattr(self._server, method)(*arguments)


@contextmanager
def local_backend(clients: Clients, engine: Engine) -> Iterator[Backend]:
    clients.check_device(engine.device)
    with clients.open(engine.threads, engine.device) as worker:
        yield LocalBackend(worker)
