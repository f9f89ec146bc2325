"""Starts, joins or borrows a Ray cluster. One that fedepo starts stays on loopback."""

import logging
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from fedepo.engine.signals import restoring_handlers
from fedepo.errors import InputError

_ANSWER_SECONDS = 3.0
_LONGEST_TEMP_PATH = 30  # Ray adds about 70 characters, and a socket's path holds 107


@contextmanager
def cluster(address: str | None = None) -> Iterator[None]:
    """Keep one Ray cluster up for all the runs inside, which saves each run its start-up.

    If the caller has initialised Ray, that cluster is used and left running. Otherwise this
    joins the cluster at `address`, or starts a private one and stops it on exit.
    """
    import ray

    if ray.is_initialized():
        connected = ray.get_runtime_context().gcs_address
        if address not in (None, "auto") and _port(address) != _port(connected):
            raise InputError(
                f'engine.address is "{address}", but this process is connected to {connected}.'
            )
        yield
        return
    with ExitStack() as stack:
        with restoring_handlers():
            if address is None:
                _start(stack)
            else:
                _join(address, stack)
        yield


def cores() -> int:
    """The cores that this process may use."""
    from ray._private.utils import get_num_cpus

    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    os.environ.setdefault("RAY_DISABLE_DOCKER_CPU_WARNING", "1")
    quota = max(1, int(get_num_cpus()))
    return min(quota, allowed or quota)


def _start(stack: ExitStack) -> None:
    import ray
    from ray._private import node, ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH - len("/fedepo-12345678")
    folder = Path(tempfile.mkdtemp(prefix="fedepo-", dir=None if short else "/tmp"))
    stack.callback(shutil.rmtree, folder, ignore_errors=True)

    # A token in the environment keeps authentication on without a file in the user's home.
    tokens = AuthenticationTokenLoader.instance()
    stack.callback(tokens.reset_cache)
    stack.enter_context(
        _environment(
            RAY_AUTH_TOKEN=secrets.token_hex(32),
            RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
            RAY_USAGE_STATS_ENABLED="0",
            RAY_worker_niceness="0",  # at Ray's 15, any other busy process starves the actors
        )
    )
    tokens.reset_cache()
    # Ray read this variable when it was imported, which the caller may have done long ago.
    stack.enter_context(mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
    stack.callback(_shut_down)
    # Ray's API server asks cloud-metadata addresses for its provider even with the dashboard
    # and usage stats off, and `ray.init` has no option to leave it out. Nothing here needs it,
    # or the autoscaler's monitor. If Ray renames either, this fails before anything starts.
    with (
        mock.patch.object(node.Node, "start_api_server"),
        mock.patch.object(node.Node, "start_monitor"),
    ):
        ray.init(
            address="local",
            num_cpus=cores(),
            resources={"TPU": 0},  # looking for TPUs can ask a metadata address too
            include_dashboard=False,
            logging_level=logging.ERROR,
            _temp_dir=str(folder),
        )


def _join(address: str, stack: ExitStack) -> None:
    import ray
    from ray._private.services import canonicalize_bootstrap_address
    from ray.exceptions import AuthenticationError

    start_one = (
        "Start one with `ray start --head`, or remove engine.address to run on this machine."
    )
    if "://" in address or not (address == "auto" or _port(address).isdecimal()):
        raise InputError(f'engine.address should be "auto" or "host:port", but is "{address}".')
    try:
        found = canonicalize_bootstrap_address(address) if address == "auto" else address
        host = str(found).rpartition(":")[0].strip("[]")
        # `ray.init` would retry a dead address for minutes.
        socket.create_connection((host, int(_port(str(found)))), _ANSWER_SECONDS).close()
    except (OSError, OverflowError) as error:
        cause = "none was found" if address == "auto" else error
        raise InputError(
            f'engine.address: no Ray cluster answers at "{address}" ({cause}). {start_one}'
        ) from None
    stack.callback(_shut_down)
    try:
        ray.init(address=found, logging_level=logging.ERROR)
    except AuthenticationError:
        raise InputError(
            f'engine.address: the cluster at "{address}" refuses this token. '
            "Set RAY_AUTH_TOKEN to the cluster's."
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise InputError(f'engine.address: cannot join "{address}": {error}') from None


def _shut_down() -> None:
    import ray

    with restoring_handlers():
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
