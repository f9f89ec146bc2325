"""`engine.address`: a cluster of two nodes on this machine, and addresses that lead nowhere."""

import importlib
import json
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader

import fedepo
from fedepo.runs.execution import execute
from scripts.chaos import same
from tests.engine.faults import (
    Faulty,
    anchors,
    hang,
    private_ray_environment,
    run_locally,
    wait_until,
)

USERS_MODULE = """
import os, time
import ray

class Watched:
    '''Notes where it runs. On the worker node, it stalls once it has been called 20 times.'''

    def __init__(self, objective, folder, worker):
        self.objective, self.folder, self.worker, self.calls = objective, folder, worker, 0

    def __call__(self, w):
        node = ray.get_runtime_context().get_node_id()
        (self.folder / node).touch()
        self.calls += 1
        if node == self.worker and self.calls > 20:
            (self.folder / "midway").touch()
            time.sleep(1000)
        return self.objective(w)
"""


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    facts, tokens = home / "cluster.json", AuthenticationTokenLoader.instance()
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as temp_dir:
        patch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
        patch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", False)  # this driver too is on loopback
        tokens.reset_cache()
        command = [sys.executable, "-m", "tests.engine.distributed.two_nodes", facts]
        environment = private_ray_environment(home) | {"RAY_TMPDIR": temp_dir}  # short, for sockets
        with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE) as process:
            wait_until(lambda: facts.exists() or process.poll() is not None, "the cluster")
            yield SimpleNamespace(**json.loads(facts.read_text()), control=process.stdin)
    tokens.reset_cache()


def join(address, **options):
    return fedepo.minimize([lambda w: (w @ w, 2 * w)] * 500, [1.0], address=address, **options)


def test_a_port_where_nothing_listens_is_refused():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(fedepo.InputError, match=r"no Ray cluster answers.*ray start --head"):
            join(f"127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.parametrize("talks", [True, False])
def test_a_port_where_something_else_listens_is_refused(talks, monkeypatch):
    monkeypatch.setattr(sys.modules[fedepo.cluster.__module__], "_ANSWER_SECONDS", 0.5)
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        if talks:
            threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(fedepo.InputError, match="something other than Ray listens"):
            join(f"127.0.0.1:{server.server_port}")


@pytest.mark.parametrize("address", ["127.0.0.1", "ray://127.0.0.1:10001", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(fedepo.InputError, match='should be "auto" or "host:port"'):
        join(address)


def test_too_many_actors_are_refused_before_ray_starts(monkeypatch):
    monkeypatch.setattr(ray, "init", None)
    with pytest.raises(fedepo.InputError, match=r'5,000 actors .* Set engine.actors to "auto"'):
        fedepo.minimize([lambda w: (w @ w, 2 * w)] * 5000, [1.0], actors="per-client")


def test_too_many_actors_for_the_cluster_are_refused(nodes):
    with pytest.raises(fedepo.InputError, match=r'500 actors .* Set engine.actors to "auto" or 2'):
        join(nodes.address, actors="per-client")
    assert not ray.is_initialized()


def test_another_port_of_ray_is_refused(nodes):
    with pytest.raises(fedepo.InputError, match=r"engine\.address"):
        join(f"127.0.0.1:{nodes.raylet_port}")


def test_a_wrong_token_is_refused(nodes, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        with pytest.raises(fedepo.InputError, match="refuses this token"):
            join(nodes.address)
    finally:
        AuthenticationTokenLoader.instance().reset_cache()


def test_a_client_that_hangs_behind_an_aggregator_is_named(nodes, tmp_path):
    settings = {"data.clients": 8, "engine.address": nodes.address}
    problem = anchors(settings | {"engine.actors": 4, "engine.timeout": 3})
    # Actors alternate between the nodes, in the order of the nodes' ids.
    client = 5 if nodes.worker < nodes.head else 7
    objectives = list(problem.objectives)
    cue = run_locally({"data.clients": 8, "rounds": 5}).w
    objectives[client] = Faulty(objectives[client], hang, tmp_path / "log", cue)
    with pytest.raises(fedepo.RunError, match=f'^client "client-{client}" did not .* round 5'):
        execute(*problem.with_objectives(objectives), None)


def test_a_run_uses_both_nodes_and_survives_the_loss_of_one(nodes, tmp_path, monkeypatch, capfd):
    source = tmp_path / "code" / "users_package" / "clients.py"
    source.parent.mkdir(parents=True)
    source.write_text(USERS_MODULE)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path / "code")
    watched = importlib.import_module("users_package.clients").Watched
    source.unlink()  # as on another machine, no worker can import it

    def run(folder, worker=None):
        folder.mkdir()
        problem = anchors({"engine.actors": 4, "engine.address": nodes.address})
        objectives = [watched(f, folder, worker) for f in problem.objectives]
        return execute(*problem.with_objectives(objectives), None)

    def remove_the_worker_node():
        wait_until((tmp_path / "losing" / "midway").exists, "the run to be half done")
        nodes.control.write(b"\n")
        nodes.control.flush()

    with fedepo.cluster(nodes.address):
        both = run(tmp_path / "both")
        threading.Thread(target=remove_the_worker_node, daemon=True).start()
        losing = run(tmp_path / "losing", nodes.worker)
        alive = [node["NodeID"] for node in ray.nodes() if node["Alive"]]

    assert {file.name for file in (tmp_path / "both").iterdir()} == {*alive, nodes.worker}
    assert nodes.worker not in alive
    assert "replaced (an aggregator and " in losing.message
    assert same(losing, both)
    np.testing.assert_allclose(both.w, run_locally().w, atol=1e-12)
    assert capfd.readouterr().out == ""
