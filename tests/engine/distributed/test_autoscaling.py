"""A cluster as a team has it: no worker until one is asked for, and jobs that are submitted.

Its GPUs are Ray's logical ones. They are counted and handed out, but nothing computes on them.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import ray
from ray._private import ray_constants
from safetensors.numpy import load_file

import fedepo
from fedepo.engine.distributed import ray_compat, resources
from fedepo.objectives.functions import FunctionClients
from fedepo.runs.execution import execute
from tests.engine.distributed import autoscaling
from tests.engine.faults import DEADLINE, SMALL, anchors, run_locally, wait_until

JOB = Path(__file__).with_name("job")
RULE = """
from dataclasses import dataclass
import fedepo
from halving import half

@dataclass(frozen=True)
class Halved(fedepo.EPOAL):
    def step(self, state, clients):
        after = super().step(state, clients)
        return after._replace(w=state.w + half(after.w - state.w))
"""


@pytest.fixture(scope="module")
def team(loopback_only):
    pytest.importorskip("ray.dashboard.optional_deps", reason="install ray[default]")
    with (
        autoscaling.autoscaling_cluster() as (environment, head),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("RAY_AUTH_TOKEN", environment["RAY_AUTH_TOKEN"])
        patch.setenv("RAY_ADDRESS", autoscaling.ADDRESS)
        patch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", False)
        ray_compat.reload_authentication()
        yield SimpleNamespace(environment=environment, head=head)
    ray_compat.reload_authentication()


@pytest.fixture
def joined(team):
    with fedepo.cluster():
        yield team


def workers(resource="CPU"):
    return {n["NodeID"] for n in ray.nodes() if n["Alive"] and n["Resources"].get(resource)}


def reservations():
    return [g for g in ray.util.placement_group_table().values() if g["state"] != "REMOVED"]


@dataclass
class Watched:
    """An objective that notes its node and GPU. Once, it stalls after some rounds."""

    objective: object
    folder: Path
    stalls: bool
    calls: int = 0

    def __call__(self, w):
        node = ray.get_runtime_context().get_node_id()
        (self.folder / f"on {node} {os.environ.get('CUDA_VISIBLE_DEVICES')}").touch()
        self.calls += 1
        if self.stalls and self.calls > 10 and not (self.folder / "stalled").exists():
            (self.folder / "partial").write_text(node)
            (self.folder / "partial").replace(self.folder / "stalled")
            time.sleep(DEADLINE)
        return self.objective(w)


class OnAnyDevice(FunctionClients):
    def check_device(self, device):
        pass


def run_watched(team, folder, settings, lose_a_node=False):
    """The result, and the places (node, GPU) at which clients computed."""
    folder.mkdir(exist_ok=True)
    problem, scenario = anchors(settings)
    own = problem.clients
    objectives = [Watched(f, folder, lose_a_node and not k) for k, f in enumerate(own.objectives)]
    problem = replace(problem, clients=OnAnyDevice(objectives, own.names, own.convexity))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(execute, problem, scenario)
        if lose_a_node:
            wait_until(lambda: (folder / "stalled").exists() or run.done(), "the run to stall")
            if not run.done():
                autoscaling.kill_node(team.head, (folder / "stalled").read_text())
        return run.result(), {tuple(file.name.split()[1:]) for file in folder.glob("on *")}


def compare(algorithm, settings):
    overrides = {"rounds": 30, "data.clients": 4, "data.dimension": 6} | settings
    return fedepo.compare("convex-anchors", algorithms=[algorithm], seeds=2, overrides=overrides)


def test_a_comparison_calls_up_a_worker_says_so_and_takes_its_own_modules_along(
    team, tmp_path, monkeypatch, caplog
):
    (tmp_path / "rule.py").write_text(RULE)
    (tmp_path / "halving.py").write_text("def half(step):\n    return step / 2\n")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    algorithm = __import__("rule").Halved(0.1, 1.0)
    for file in tmp_path.glob("*.py"):
        file.unlink()  # as on another machine, no worker can import them

    with fedepo.cluster():
        assert not workers()
        there = compare(algorithm, {"engine.cpus": 1}).runs
        assert len(workers()) == 1
    assert f"Joined the Ray cluster that RAY_ADDRESS names ({autoscaling.ADDRESS})" in caplog.text
    assert "waiting up to 600 s: each needs 1 CPU(s), and the cluster has no CPU" in caplog.text
    here = compare(algorithm, {"engine.backend": "local"}).runs
    assert list(there["status"]) == ["round-limit"] * 2
    assert list(there["worst_weighted_loss"]) == list(here["worst_weighted_loss"])


def epo_al_by_hand(sites, step_size, penalty, rounds):
    w, dual = np.zeros(3), np.full(2, 0.5)
    for _ in range(rounds):
        errors = sites[..., :3] @ w - sites[..., 3]
        losses, gradients = (errors**2).mean(1), 2 * (errors[..., None] * sites[..., :3]).mean(1)
        imbalance = losses - losses.mean()
        w = w - step_size * (np.maximum(dual, 0) + penalty * imbalance) @ gradients
        dual = dual + step_size * imbalance
    return w


def test_a_submitted_job_trains_on_data_that_its_driver_never_reads_and_survives_a_lost_node(
    joined, tmp_path
):
    sites = np.random.default_rng(0).normal(size=(2, 20, 4))
    np.save(tmp_path / "north.npy", sites[0])
    np.save(tmp_path / "south.npy", sites[1])
    submit = [*autoscaling.RAY, "job", "submit", "--address", autoscaling.DASHBOARD]
    submit += ["--working-dir", JOB, "--", sys.executable, "train.py", tmp_path]
    log = tmp_path / "log"
    with (
        log.open("w") as output,
        subprocess.Popen(submit, env=joined.environment, stdout=output, stderr=output) as job,
    ):
        try:
            wait_until(lambda: (tmp_path / "paused").exists() or job.poll() is not None, "round 5")
            assert job.poll() is None, log.read_text()
            (first,) = workers()
            assert [each["bundles"] for each in reservations()] == [{0: {"CPU": 1}}]
            autoscaling.kill_node(joined.head, first)
            (tmp_path / "go on").touch()
            assert job.wait(DEADLINE) == 0, log.read_text()
        finally:
            job.kill()

    (second,) = workers()
    readers = (tmp_path / "readers").read_text().splitlines()
    assert readers == [f"{name} {node}" for node in (first, second) for name in ("north", "south")]
    assert "Joined the Ray cluster that RAY_ADDRESS names" in log.read_text()
    assert "replaced" in log.read_text()
    weight = load_file(tmp_path / "run" / "model.safetensors")["weight"]
    np.testing.assert_allclose(weight[0], epo_al_by_hand(sites, 0.05, 0.1, 10), atol=1e-12)
    assert not reservations()


def test_cpus_makes_the_cluster_grow(joined, tmp_path):
    result, places = run_watched(joined, tmp_path, {"engine.cpus": 2, "engine.actors": 2})
    assert {node for node, _ in places} == workers()
    assert len(places) == 2
    np.testing.assert_allclose(result.w, run_locally().w, atol=1e-12)
    assert not reservations()


def test_what_no_node_can_offer_is_given_up_with_the_cause(joined, monkeypatch, caplog):
    monkeypatch.setattr(resources, "_LEAST_START_SECONDS", 0)
    monkeypatch.setattr(resources, "_PROMPT_SECONDS", 0)
    settings = {"engine.threads": 64, "engine.timeout": 1}
    with pytest.raises(fedepo.InputError, match=r"^waited 1 s for 64 CPUs, but the cluster has"):
        fedepo.run("convex-anchors", overrides=SMALL | settings | {"engine.cpus": 64})
    assert "Waiting up to 1 s for 64 CPUs: the cluster has" in caplog.text
    with pytest.raises(fedepo.InputError, match=r"^no trial could start within 1 s: each needs 64"):
        compare(fedepo.EPOAL(0.1, 1.0), settings)
    assert not reservations()


def test_replacements_share_the_gpus_that_are_left(joined, tmp_path):
    settings = {"engine.device": "cuda", "engine.gpus": 4, "engine.actors": 4}
    result, places = run_watched(joined, tmp_path, settings, lose_a_node=True)
    nodes = {node for node, _ in places}
    assert places == {(node, gpu) for node in nodes for gpu in "01"}
    assert len(nodes) == 2
    assert "replaced" in result.message
    np.testing.assert_allclose(result.w, run_locally().w, atol=1e-12)
    assert not reservations()


def test_a_gpu_that_another_job_holds_is_left_to_it(joined, tmp_path):
    taken = ray.util.placement_group([{"GPU": 1}])
    assert taken.wait(DEADLINE)
    total = ray.cluster_resources()["GPU"]
    wait_until(lambda: ray.available_resources().get("GPU") == total - 1, "Ray to count it")
    _, places = run_watched(joined, tmp_path, {"engine.device": "cuda", "engine.actors": 4})
    assert len(places) == total - 1
    ray.util.remove_placement_group(taken)
