"""Imports Ray, fedepo and torch once for all the workers of a private cluster, and forks them.

They start at once, and share that memory. As with the "forkserver" of `multiprocessing`, the server
is a new process that only ever imports: it has no thread, no CUDA context and none of the user's
code. Without it, `stand_in.py` starts each worker as Ray does.
"""

import ctypes
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from fedepo.engine.distributed import ray_compat

#: On macOS, system libraries do not survive a fork.
FORKS = sys.platform == "linux"
_LOOK_SECONDS = 1.0
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h
#: Libraries read these on import. Ray sets the first too, for a worker with one CPU.
_NO_THREADS = {"OMP_NUM_THREADS": "1", "JE_ARROW_MALLOC_CONF": "background_thread:false"}
_SERVE = f"""
import gc, sys
gc.disable()  # imports leave little garbage, and take a fifth longer with the search for it
sys.path[:] = sys.argv[3:]
from {__name__} import serve
serve(int(sys.argv[1]), int(sys.argv[2]))
"""


class ForkServer:
    """The driver's end. The server works through its orders while the driver goes on."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        arguments = map(str, [theirs.fileno(), os.getpid(), *sys.path])
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, *["-s"] * sys.flags.no_user_site, "-c", _SERVE, *arguments],
                env={**_NO_THREADS, **os.environ, **variables},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._ordered: set[str] = set()
        self.preload(*ray_compat.WORKER_MODULES, "fedepo.engine.distributed.actors")

    def preload(self, *modules: str) -> None:
        """Workers that are asked for from now on have these modules."""
        for module in modules:
            if module not in self._ordered:
                self._ordered.add(module)
                with suppress(OSError):
                    self._orders.send(module.encode(), socket.MSG_NOSIGNAL)

    def listen(self, folder: str) -> str:
        """Returns the address at which to ask for workers. Only its owner may enter `folder`."""
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(address := str(Path(folder, "fork-server")))
            listener.listen(socket.SOMAXCONN)
            with suppress(OSError):
                socket.send_fds(self._orders, [b"listen"], [listener.fileno()])
        return address

    def close(self) -> None:
        """Its workers end with it."""
        self._process.kill()
        self._process.wait()
        self._orders.close()


def serve(orders_descriptor: int, driver: int) -> None:
    """The server's process, and then each worker's."""
    server = os.getpid()
    if (request := _fork_on_request(socket.socket(fileno=orders_descriptor), driver)) is None:
        os._exit(0)
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    with request:
        outputs = socket.recv_fds(request, 1, 2)[1]
        with request.makefile() as text:
            command, variables, folder = json.loads(text.readline())
        if os.getppid() != server:
            os._exit(1)
        request.sendall(b"!")
    for number, output in enumerate(outputs, 1):
        os.dup2(output, number)
        os.close(output)
    os.chdir(folder)
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)
    _part_from_server()
    sys.argv = ray_compat.worker_script(command)
    runpy.run_path(sys.argv[0], run_name="__main__")


def _fork_on_request(orders: socket.socket, driver: int) -> socket.socket | None:
    """Returns in each fork, with the request for it; and in the server when that is done."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so ended workers need no waiting for
    sockets = [orders]
    # The orders end with the driver, unless a fork of it holds a copy.
    while os.getppid() == driver and threading.active_count() == 1:
        ready = select.select(sockets, [], [], _LOOK_SECONDS)[0]
        if orders in ready:
            module, listeners, _, _ = socket.recv_fds(orders, 1024, 1)
            if not module:
                break
            if listeners:
                sockets[1:] = [socket.socket(fileno=listeners[0])]
            else:
                with suppress(ImportError):  # a worker that needs it will say so
                    import_module(module.decode())
        elif ready:
            request = ready[0].accept()[0]
            gc.freeze()  # or a worker's first collection would copy every page
            if not os.fork():
                for each in sockets:
                    each.close()
                return request
            request.close()
    return None


def _part_from_server() -> None:
    """Make this fork what a worker is that the raylet has started."""
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.setpgid(0, 0)  # the raylet ends a worker's children through its group
    with suppress(OSError):  # short of memory, Linux is to end a worker and not the driver
        Path("/proc/self/oom_score_adj").write_text("1000")
    ray_compat.reload_authentication()
    if numpy := sys.modules.get("numpy.random"):
        numpy.seed()
    if torch := sys.modules.get("torch"):
        torch.default_generator.seed()
