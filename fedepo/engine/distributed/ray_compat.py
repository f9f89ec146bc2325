"""All that fedepo uses of Ray's internals. pyproject.toml caps Ray at the version that has them."""

import logging
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

from fedepo.errors import RunError

#: Every private name, as `module:attribute`. A test checks each against the installed Ray.
PRIVATE = {
    "api server": "ray._private.node:Node.start_api_server",
    "autoscaler": "ray._private.node:Node.start_monitor",
    "extras": "ray._private.utils:get_dashboard_dependency_error",
    "log process": "ray._private.node:Node.start_log_monitor",
    "log monitor": "ray._private.log_monitor:LogMonitor",
    "log printer": "ray._private.ray_logging:global_worker_stdstream_dispatcher.emit",
    "gcs client": "ray._raylet:GcsClient",
    "persist port": "ray._raylet:persist_port",
    "worker": "ray._private.workers.default_worker:initialize_default_worker",
    "find node": "ray._private.services:get_node",
    "multi-node": "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
    "no signal handler": "ray._private.ray_constants:RAY_DISABLE_FAILURE_SIGNAL_HANDLER",
    "popen": "ray._private.services:ConsolePopen",
    "print": "ray._private.worker:print_to_stdstream",
    "find cluster": "ray._private.services:canonicalize_bootstrap_address",
    "cpus": "ray._private.utils:get_num_cpus",
    "node": "ray._private.worker:_global_node",
    "config": "ray._raylet:Config.initialize",
    "tokens": "ray._raylet:AuthenticationTokenLoader",
}
#: What a worker has imported by the time that it runs an actor.
WORKER_MODULES = (PRIVATE["worker"].partition(":")[0], "pyarrow.json", "pydantic.v1.fields")
_DASHBOARD_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port")
_STAND_IN = (sys.executable, "-P", str(Path(__file__).with_name("stand_in.py")))
_POLL_SECONDS, _PROMPT_SECONDS = 0.01, 3.0
_LOG_SECONDS = 0.1
#: Ray would keep the logs of every ended actor open, up to 200 files.
_OPEN_LOGS = 12
#: A worker that never stops printing must not keep the cluster up.
_LAST_LOG_PASSES = 20
_HANDLED = re.compile(
    "A worker died or was killed|has been marked dead|Raylet is terminated"
    "|worker processes have been started"
)


def private(key: str) -> Any:
    """The object behind one of `PRIVATE`."""
    try:
        return resolve_name(PRIVATE[key])
    except (ImportError, AttributeError):
        import ray

        raise RunError(
            f"Ray {ray.__version__} has no {PRIVATE[key]}, which fedepo relies on. Install the "
            'version of Ray that fedepo asks for, or use backend="local".'
        ) from None


@contextmanager
def _patched(key: str, value: Any) -> Iterator[None]:
    before = private(key)
    path, _, name = PRIVATE[key].replace(":", ".").rpartition(".")
    setattr(owner := resolve_name(path), name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _left_out(key: str) -> AbstractContextManager[None]:
    return _patched(key, lambda *_, **__: None)


def init_private(folder: str, cpus: int) -> None:
    """`ray.init` for a cluster of one node that makes no request to the outside."""
    import ray

    find_node = private("find node")

    def find_node_promptly(address: str, node: str) -> Any:
        """Ray would sleep for a second after each look that comes too early."""
        gcs, deadline = private("gcs client")(address=address), time.monotonic() + _PROMPT_SECONDS
        while not gcs.get_all_node_info() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return find_node(address, node)

    # Ray's API server asks cloud-metadata addresses for its provider even with the dashboard
    # and usage stats off, and `ray.init` has no option to leave it out. Nothing here needs it,
    # or the autoscaler's monitor, or the slow imports by which Ray looks for ray[default].
    with (
        _left_out("api server"),
        _left_out("autoscaler"),
        _patched("extras", ImportError),
        _left_out("log process"),  # see `printing_logs`
        _patched("find node", find_node_promptly),
    ):
        ray.init(
            address="local",
            num_cpus=cpus,
            resources={"TPU": 0},  # looking for TPUs can ask a metadata address too
            include_dashboard=False,
            logging_level=logging.ERROR,
            _temp_dir=folder,
        )


def on_loopback() -> AbstractContextManager[Any]:
    """Ray read the variable for this when it was imported, which may be long ago."""
    return _patched("multi-node", False)


def without_signal_handler() -> AbstractContextManager[Any]:
    """Ray's native handler prints a stack trace on SIGTERM, and ends by resetting ours."""
    return _patched("no signal handler", True)


def with_stand_ins(fork_server: str | None) -> AbstractContextManager[Any]:
    """Ray's processes start in groups of their own, and its raylet starts only what is needed.

    A SIGTERM to our process group would stall them for ten seconds, and us too.
    """
    popen = private("popen")

    def start(command: list[str], **options: Any) -> Any:
        if Path(command[0]).name == "raylet":
            command = _lean_raylet(command, fork_server)
            options["env"] |= {"RAY_enable_pipe_based_agent_to_parent_health_check": "1"}
        return popen(command, **options, process_group=0)

    return _patched("popen", start)


def _lean_raylet(command: list[str], fork_server: str | None) -> list[str]:
    """Each of its two agents is a Python that imports Ray, and it waits for both."""
    flags = dict(each.removeprefix("--").partition("=")[::2] for each in command[1:])
    folder, node = flags["session_dir"], flags["node_id"]

    def behind(flag: str, *arguments: str) -> dict[str, str]:
        return {flag: f"{subprocess.list2cmdline([*_STAND_IN, *arguments])} {flags[flag]}"}

    for name in _DASHBOARD_PORTS:
        private("persist port")(folder, node, name, -1)  # not in use
    changed = {"dashboard_agent_command": "cat"}  # which ends with the raylet's pipe
    port = str(Path(folder, f"runtime_env_agent_port_{node}")), "--runtime-env-agent-port"
    changed |= behind("runtime_env_agent_command", "agent", flags["node_ip_address"], *port)
    if fork_server:  # a worker that is forked ahead of need would lack what is preloaded later
        changed |= behind("python_worker_command", "worker", fork_server)
        changed |= {"num_prestart_python_workers": "0"}
    return [*command, *(f"--{flag}={value}" for flag, value in changed.items())]


def worker_script(command: list[str]) -> list[str]:
    """Of the raylet's command for a worker, the script that it leads to, with its arguments."""
    start = command.index(private("worker").__code__.co_filename)
    return [each for each in command[start:] if not each.startswith("--language=")]


@contextmanager
def printing_logs() -> Iterator[None]:
    """Show what a private cluster's workers print. Ray would keep a process for that."""
    import psutil

    node, show, done = private("node"), private("log printer"), threading.Event()
    here = node.node_ip_address
    printer = SimpleNamespace(publish_logs=lambda data: show(data | {"localhost": here}))
    monitor = private("log monitor")(
        here, node.get_logs_dir_path(), printer, psutil.pid_exists, _OPEN_LOGS
    )

    def print_new() -> bool:
        with suppress(OSError):
            monitor.update_log_filenames()
            monitor.open_closed_files()
            return bool(monitor.check_log_files_and_publish_updates())
        return False

    def follow() -> None:
        while not done.wait(0 if print_new() else _LOG_SECONDS):
            pass
        for _ in range(_LAST_LOG_PASSES):
            if not print_new() and monitor.can_open_more_files:
                break
        for log in monitor.open_file_infos:
            log.file_handle.close()

    (follower := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        follower.join()


@contextmanager
def quiet_notices() -> Iterator[None]:
    """Ray prints notices of faults that fedepo mends and reports. Log them at INFO instead."""
    show = private("print")

    def show_or_log(data: dict[str, Any], ignore_prefix: bool) -> None:
        if data.get("pid") == "raylet" and _HANDLED.search(text := "\n".join(data["lines"])):
            logging.getLogger("fedepo").info("Ray: %s", text)
        else:
            show(data, ignore_prefix)

    with _patched("print", show_or_log):
        yield


def reload_authentication() -> None:
    """Make Ray read the mode and the token from the environment again."""
    private("config")("")
    private("tokens").instance().reset_cache()


def cpu_quota() -> int:
    """The CPUs that a container allows."""
    os.environ.setdefault("RAY_DISABLE_DOCKER_CPU_WARNING", "1")
    return max(1, int(private("cpus")()))


def running_cluster() -> str:
    """The address that "auto" stands for. Raises OSError if there is none."""
    return str(private("find cluster")("auto"))


def started_here() -> bool:
    """Whether this process started the cluster that it uses. No autoscaler adds to that."""
    node = private("node")
    return node is not None and bool(node.is_head())


def started_processes() -> list[int]:
    """The ids of the processes that `init_private` has started."""
    node = private("node")
    return [info.process.pid for infos in node.all_processes.values() for info in infos]
