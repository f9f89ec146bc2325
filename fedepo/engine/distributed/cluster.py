"""Starts, joins or borrows a Ray cluster. One that fedepo starts stays on loopback."""

import logging
import os
import secrets
import shutil
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Generic, TypeVar

from fedepo.engine.distributed import ray_compat
from fedepo.engine.distributed.fork_server import FORKS, ForkServer
from fedepo.engine.distributed.reaper import reaping
from fedepo.errors import InputError

_ANSWER_SECONDS = 3.0
#: A socket's path holds 107 bytes, or 103 on macOS. Our folder takes 16 of them, and Ray 64.
_LONGEST_TEMP_PATH = (103 if sys.platform == "darwin" else 107) - 16 - 64
_PRIVATE_VARIABLES = {
    "RAY_AUTH_MODE": "token",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_worker_niceness": "0",  # at Ray's 15, any other busy process starves the actors
}
#: What an HTTP/2 client says first (RFC 9113, 3.4). A server answers with a SETTINGS frame.
_SETTINGS = b"\x04"
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + _SETTINGS + bytes(5)

T = TypeVar("T")
_log = logging.getLogger("fedepo")


@contextmanager
def cluster(address: str | None = None) -> Iterator[None]:
    """Keep one Ray cluster up for all the runs inside, which saves each run its start-up.

    If the caller has initialised Ray, that cluster is used and left running. Otherwise this
    joins the cluster at `address`, or else at the variable `RAY_ADDRESS`, which `ray job submit`
    sets. With neither it starts a private one, and stops it on exit.
    """
    with preloading(address), _CONNECTION.held(partial(_connect, address)):
        import ray

        connected = ray.get_runtime_context().gcs_address
        if address not in (None, "auto") and not _same_server(address, connected):
            raise InputError(
                f'engine.address is "{address}", but this process is connected to {connected}.'
            )
        yield


def starts_private(address: str | None) -> bool:
    """Whether `cluster(address)` would now start Ray on this machine."""
    ray = sys.modules.get("ray") and import_module("ray")  # another thread may be importing it
    return not (ray and ray.is_initialized()) and address is None and _from_environment() is None


@contextmanager
def preloading(address: str | None, *modules: str) -> Iterator[None]:
    """Have a private cluster's workers import these while the driver goes on. Ray is not started.

    They must be fedepo's, or of its dependencies: the user's code may not survive a fork.
    """
    with ExitStack() as stack:
        if FORKS and (starts_private(address) or _FORK_SERVER.in_use):
            stack.enter_context(_FORK_SERVER.held(_open_fork_server)).preload(*modules)
        yield


def _from_environment() -> str | None:
    """Users of `ray job submit` also keep a dashboard's URL there, which no driver can join."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") or "://" in address else address


class _Shared(Generic[T]):
    """What a process has one of. It lasts until its last user, in any thread, is done."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @property
    def in_use(self) -> bool:
        return self._users > 0

    @contextmanager
    def held(self, open: Callable[[ExitStack], T]) -> Iterator[T]:
        with self._lock:
            if not self._users:
                with ExitStack() as stack:
                    self._value, self._opened = open(stack), stack.pop_all()
            self._users += 1
        try:
            yield self._value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._opened.close()


_CONNECTION, _FORK_SERVER = _Shared[None](), _Shared[ForkServer]()


def _open_fork_server(stack: ExitStack) -> ForkServer:
    return stack.enter_context(closing(ForkServer(_PRIVATE_VARIABLES)))


def _connect(address: str | None, stack: ExitStack) -> None:
    """A thread of its own opens and closes the connection to Ray.

    Linux ends Ray's processes with the *thread* that started them; and there Ray can neither take
    over SIGTERM nor be interrupted half started.
    """
    import ray

    stack.enter_context(ray_compat.quiet_notices())
    if not ray.is_initialized():
        ready: Future[None] = Future()
        done = threading.Event()
        keeper = threading.Thread(target=_keep, args=(address, ready, done), daemon=True)
        keeper.start()
        stack.callback(keeper.join)
        stack.callback(done.set)
        ready.result()


def _keep(address: str | None, ready: Future[None], done: threading.Event) -> None:
    with ExitStack() as guard, ExitStack() as stack:
        try:
            with ray_compat.without_signal_handler():
                if address is not None:
                    _join(address, "engine.address", stack)
                elif named := _from_environment():
                    _join(named, "RAY_ADDRESS", stack)
                    _log.warning("Joined the Ray cluster that RAY_ADDRESS names (%s).", named)
                else:
                    folder = _start(stack)
                    guard.enter_context(reaping(_processes(), folder))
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
    if "://" in os.environ.get("RAY_ADDRESS", ""):
        _log.warning(
            "RAY_ADDRESS is a URL, which a run cannot join, so this one stays on this machine. "
            "Use `ray job submit` to run it there."
        )
    folder = _temporary_folder()
    stack.callback(shutil.rmtree, folder, ignore_errors=True)

    # A token in the environment keeps authentication on without a file in the user's home.
    stack.callback(ray_compat.reload_authentication)
    stack.enter_context(_environment(RAY_AUTH_TOKEN=secrets.token_hex(32), **_PRIVATE_VARIABLES))
    ray_compat.reload_authentication()
    stack.enter_context(ray_compat.on_loopback())
    forks = stack.enter_context(_FORK_SERVER.held(_open_fork_server)) if FORKS else None
    stack.callback(_shut_down)
    with ray_compat.with_stand_ins(forks.listen(folder) if forks else None):
        ray_compat.init_private(folder, cores())
    stack.enter_context(ray_compat.printing_logs())
    return folder


def _temporary_folder() -> str:
    """A new folder where Ray would put its own, if a socket's path fits there."""
    usual = "/tmp" if sys.platform == "darwin" else tempfile.gettempdir()  # macOS's is too long
    parent = Path(os.environ.get("RAY_TMPDIR") or usual).absolute()
    if sys.platform != "win32" and len(bytes(parent)) > _LONGEST_TEMP_PATH:
        _log.warning(
            "Ray's temporary files go to /tmp, since %s is too long for its sockets. Set "
            "RAY_TMPDIR to a path of at most %d characters.",
            parent,
            _LONGEST_TEMP_PATH,
        )
        parent = Path("/tmp")
    try:
        parent.mkdir(parents=True, exist_ok=True)
        return tempfile.mkdtemp(prefix="fedepo-", dir=parent)
    except OSError as error:
        raise InputError(
            f"Ray cannot keep its temporary files in {parent} ({error.strerror}). "
            "Set RAY_TMPDIR to another folder."
        ) from None


def _processes() -> list[int]:
    """Those of the cluster that has just started."""
    import psutil

    pids = ray_compat.started_processes()
    return pids + [child.pid for pid in pids for child in psutil.Process(pid).children()]


def _join(address: str, key: str, stack: ExitStack) -> None:
    """`key` is the setting or the variable that holds the address."""
    import ray
    from ray.exceptions import AuthenticationError

    start_one = f"Start one with `ray start --head`, or remove {key} to run on this machine."
    if "://" in address or not (address == "auto" or _port(address).isdecimal()):
        raise InputError(f'{key} should be "auto" or "host:port", but is "{address}".')
    try:
        found = ray_compat.running_cluster() if address == "auto" else address
        _check_reachable(found)
    except (OSError, OverflowError, ValueError) as error:
        cause = "none was found" if address == "auto" else error
        raise InputError(
            f'{key}: no Ray cluster answers at "{address}" ({cause}). {start_one}'
        ) from None
    stack.callback(_shut_down)
    try:
        with _environment(RAY_gcs_server_port_wait_time_s="1"):  # one try, not twenty
            ray.init(address=found, logging_level=logging.ERROR)
    except AuthenticationError:
        raise InputError(
            f'{key}: the cluster at "{address}" refuses this token. '
            "Set RAY_AUTH_TOKEN to the cluster's."
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise InputError(f'{key}: cannot join "{address}": {error}') from None


def _check_reachable(address: str) -> None:
    """Raise OSError unless a gRPC server is there. `ray.init` would keep trying for minutes."""
    server = _host(address), int(_port(address))
    with socket.create_connection(server, _ANSWER_SECONDS) as connection:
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


def _same_server(one: str, other: str) -> bool:
    """Every head has the same port by default, and one host has many names."""
    import psutil

    if one == other or _port(one) != _port(other):
        return one == other
    first, second = _resolved(_host(one)), _resolved(_host(other))
    here = {each.address for addresses in psutil.net_if_addrs().values() for each in addresses}
    here |= {ip for ip in first | second if ip.startswith("127.")}
    return bool(first & second or (first & here and second & here))


def _resolved(host: str) -> set[str]:
    try:
        return {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()


def _host(address: str) -> str:
    return address.rpartition(":")[0].strip("[]")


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
