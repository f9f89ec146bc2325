"""All that fedepo uses of Ray's internals. pyproject.toml caps Ray at the version that has them."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pkgutil import resolve_name
from typing import Any
from unittest import mock

from fedepo.errors import RunError

#: Every private name, as `module:attribute`. A test checks each against the installed Ray.
PRIVATE = {
    "api server": "ray._private.node:Node.start_api_server",
    "autoscaler": "ray._private.node:Node.start_monitor",
    "extras": "ray._private.utils:get_dashboard_dependency_error",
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


def _patched(key: str, value: Any) -> AbstractContextManager[Any]:
    private(key)
    return mock.patch(PRIVATE[key].replace(":", "."), value)


def init_private(folder: str, cpus: int) -> None:
    """`ray.init` for a cluster of one node that makes no request to the outside."""
    import ray

    # Ray's API server asks cloud-metadata addresses for its provider even with the dashboard
    # and usage stats off, and `ray.init` has no option to leave it out. Nothing here needs it,
    # or the autoscaler's monitor, or the HTTP servers that the agent opens under ray[default].
    with (
        _patched("api server", mock.Mock()),
        _patched("autoscaler", mock.Mock()),
        _patched("extras", ImportError),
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


def in_own_process_groups() -> AbstractContextManager[Any]:
    """A SIGTERM to our process group would stall Ray's processes for ten seconds, and us too."""
    if os.name != "posix":
        return nullcontext()
    return _patched("popen", partial(private("popen"), process_group=0))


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
