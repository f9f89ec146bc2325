"""Starts, joins or borrows a Ray cluster. One that fedepo starts stays on loopback."""

import logging
import os
import secrets
import shutil
import socket
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress

from fedepo.engine.distributed import ray_compat
from fedepo.engine.distributed.reaper import reaping
from fedepo.errors import InputError

_ANSWER_SECONDS = 3.0
_LONGEST_TEMP_PATH = 30  # Ray adds about 70 characters, and a socket's path holds 107
#: Ray would keep the logs of every ended actor open, up to 200 files.
_FEW_OPEN_LOGS = {"RAY_LOG_MONITOR_MAX_OPEN_FILES": "12"}
#: What an HTTP/2 client says first (RFC 9113, 3.4). A server answers with a SETTINGS frame.
_SETTINGS = b"\x04"
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + _SETTINGS + bytes(5)


@contextmanager
def cluster(address: str | None = None) -> Iterator[None]:
    """Keep one Ray cluster up for all the runs inside, which saves each run its start-up.

    If the caller has initialised Ray, that cluster is used and left running. Otherwise this
    joins the cluster at `address`, or starts a private one and stops it on exit.
    """
    import ray

    with _CONNECTION.held(address):
        connected = ray.get_runtime_context().gcs_address
        if address not in (None, "auto") and _port(address) != _port(connected):
            raise InputError(
                f'engine.address is "{address}", but this process is connected to {connected}.'
            )
        yield


class _Connection:
    """This process's one connection to Ray. It lasts until its last user, in any thread, is done.

    A thread of its own opens and closes it. Linux ends Ray's processes with the *thread* that
    started them; and there Ray can neither take over SIGTERM nor be interrupted half started.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._opened = ExitStack()

    @contextmanager
    def held(self, address: str | None) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._opened = self._open(address)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._opened.close()

    def _open(self, address: str | None) -> ExitStack:
        import ray

        with ExitStack() as stack:
            stack.enter_context(ray_compat.quiet_notices())
            if not ray.is_initialized():
                ready: Future[None] = Future()
                done = threading.Event()
                keeper = threading.Thread(target=_keep, args=(address, ready, done), daemon=True)
                keeper.start()
                stack.callback(keeper.join)
                stack.callback(done.set)
                ready.result()
            return stack.pop_all()


_CONNECTION = _Connection()


def _keep(address: str | None, ready: Future[None], done: threading.Event) -> None:
    with ExitStack() as guard, ExitStack() as stack:
        try:
            with ray_compat.without_signal_handler():
                if address is None:
                    with ray_compat.in_own_process_groups(), _environment(**_FEW_OPEN_LOGS):
                        folder = _start(stack)
                    guard.enter_context(reaping(_processes(), folder))
                else:
                    _join(address, stack)
        except BaseException as error:
            ready.set_exception(error)
        else:
            ready.set_result(None)
            done.wait()


def cores() -> int:
    """The cores that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    quota = ray_compat.cpu_quota()
    return min(quota, allowed or quota)


def _start(stack: ExitStack) -> str:
    """Returns the cluster's temporary folder."""
    short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH - len("/fedepo-12345678")
    folder = tempfile.mkdtemp(prefix="fedepo-", dir=None if short else "/tmp")
    stack.callback(shutil.rmtree, folder, ignore_errors=True)

    # A token in the environment keeps authentication on without a file in the user's home.
    stack.callback(ray_compat.forget_token)
    stack.enter_context(
        _environment(
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
            RAY_USAGE_STATS_ENABLED="0",
            RAY_worker_niceness="0",  # at Ray's 15, any other busy process starves the actors
        )
    )
    ray_compat.forget_token()
    stack.enter_context(ray_compat.on_loopback())
    stack.callback(_shut_down)
    ray_compat.init_private(folder, cores())
    return folder


def _processes() -> list[int]:
    """Those of the cluster that has just started."""
    import psutil

    pids = ray_compat.started_processes()
    return pids + [child.pid for pid in pids for child in psutil.Process(pid).children()]


def _join(address: str, stack: ExitStack) -> None:
    import ray
    from ray.exceptions import AuthenticationError

    start_one = (
        "Start one with `ray start --head`, or remove engine.address to run on this machine."
    )
    if "://" in address or not (address == "auto" or _port(address).isdecimal()):
        raise InputError(f'engine.address should be "auto" or "host:port", but is "{address}".')
    try:
        found = ray_compat.running_cluster() if address == "auto" else address
        _check_reachable(found)
    except (OSError, OverflowError, UnicodeError) as error:
        cause = "none was found" if address == "auto" else error
        raise InputError(
            f'engine.address: no Ray cluster answers at "{address}" ({cause}). {start_one}'
        ) from None
    stack.callback(_shut_down)
    try:
        with _environment(RAY_gcs_server_port_wait_time_s="1"):  # one try, not twenty
            ray.init(address=found, logging_level=logging.ERROR)
    except AuthenticationError:
        raise InputError(
            f'engine.address: the cluster at "{address}" refuses this token. '
            "Set RAY_AUTH_TOKEN to the cluster's."
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise InputError(f'engine.address: cannot join "{address}": {error}') from None


def _check_reachable(address: str) -> None:
    """Raise OSError unless a gRPC server is there. `ray.init` would keep trying for minutes."""
    host = address.rpartition(":")[0].strip("[]")
    with socket.create_connection((host, int(_port(address))), _ANSWER_SECONDS) as connection:
        if os.environ.get("RAY_USE_TLS", "").lower() in ("1", "true"):
            return
        answer = b""
        with suppress(OSError), connection.makefile("rb") as replies:
            connection.sendall(_HTTP2_GREETING)
            answer = replies.read(4)
        if answer[3:] != _SETTINGS:
            raise ConnectionError("something other than Ray listens on that port")


def _shut_down() -> None:
    import ray

    ray.shutdown(wait_for_processes=True)


def _port(address: str) -> str:
    return address.rpartition(":")[2]


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
