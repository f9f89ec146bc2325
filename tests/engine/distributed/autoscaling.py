"""A head with no CPU, a dashboard and an autoscaler, whose nodes are processes on this machine.

Ray's own `AutoscalingCluster` is no use: it runs `ray stop`, which ends every Ray on the machine.
"""

import json
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from ray.autoscaler._private.fake_multi_node import node_provider

from scripts.loopback import isolated
from tests.engine.distributed.two_nodes import WATCHFUL
from tests.engine.faults import private_ray_environment, wait_until

RAY = [sys.executable, "-m", "ray.scripts.scripts"]
ADDRESS, DASHBOARD = "127.0.0.1:26379", "http://127.0.0.1:28265"
STORE = 80 * 2**20
MEMORY = {"object_store_memory": STORE, "TPU": 0}
CONFIG = {
    "cluster_name": "test",
    "max_workers": 5,
    "idle_timeout_minutes": 60,
    "provider": {
        "type": "external",  # Ray's wheel lacks the defaults that "fake_multinode" reads
        "module": f"{node_provider.__name__}.FakeMultiNodeProvider",
        "gcs_address": ADDRESS,
        "head_node_id": node_provider.FAKE_HEAD_NODE_ID,
        "use_node_id_as_ip": True,
        "launch_multiple": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "cluster_synced_files": [],
    "file_mounts": {},
    "setup_commands": [],
    "head_setup_commands": [],
    "worker_setup_commands": [],
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "cpu": {"resources": {"CPU": 1, **MEMORY}, "node_config": {}, "max_workers": 3},
        "gpu": {"resources": {"GPU": 2, **MEMORY}, "node_config": {}, "max_workers": 2},
    },
}


@contextmanager
def autoscaling_cluster():
    """Yields the environment for a process that is to use it."""
    assert isolated()
    with tempfile.TemporaryDirectory() as name:  # short, for sockets
        folder = Path(name)
        (folder / "config.json").write_text(json.dumps(CONFIG))
        environment = private_ray_environment(folder) | {
            "PYTHONPATH": ":".join(filter(None, sys.path)),
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_TMPDIR": name,
        }
        on_head = {
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
            "RAY_CLOUD_INSTANCE_ID": node_provider.FAKE_HEAD_NODE_ID,
            "RAY_FAKE_CLUSTER": "1",
            "RAY_OVERRIDE_NODE_ID_FOR_TESTING": node_provider.FAKE_HEAD_NODE_ID,
            "RAY_enable_autoscaler_v2": "1",
        }
        options = {
            "port": ADDRESS.rpartition(":")[2],
            "dashboard-port": DASHBOARD.rpartition(":")[2],
            "num-cpus": 0,
            "num-gpus": 0,
            "resources": json.dumps({"TPU": 0}),
            "object-store-memory": STORE,
            "autoscaling-config": folder / "config.json",
            "system-config": json.dumps(WATCHFUL),
        }
        command = [*RAY, "start", "--head", "--block", *(f"--{k}={v}" for k, v in options.items())]
        with psutil.Popen(command, env=environment | on_head, stdout=subprocess.DEVNULL) as head:
            try:
                started = (folder / "ray" / "ray_current_cluster").exists
                wait_until(lambda: started() or head.poll() is not None, "the head")
                assert head.poll() is None
                yield environment, head
            finally:
                if head.poll() is None:
                    kill([head])


def kill(processes):
    """End these and all their descendants, without warning."""
    family = [each for one in processes for each in (one, *one.children(recursive=True))]
    for process in family:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def kill_node(head, node):
    """End the raylet of one of this head's nodes, and its workers."""
    raylets = [each for each in head.children(recursive=True) if _is_raylet(each, node)]
    assert raylets
    kill(raylets)


def _is_raylet(process, node):
    with suppress(psutil.Error):
        return process.name() == "raylet" and f"--node_id={node}" in process.cmdline()
