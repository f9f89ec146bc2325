"""Who starts and stops Ray, and what is left afterwards."""

import gc
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import ray
import torch

import fedepo
from fedepo.runs.execution import execute
from scripts.chaos import same
from tests.engine.faults import (
    DEADLINE,
    anchors,
    private_ray_environment,
    run_locally,
    running,
    wait_until,
)

OWN_RAY = """
import tempfile
import ray
import fedepo

def run():
    return fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0]).status

with fedepo.cluster():
    pass
assert not ray.is_initialized()
with tempfile.TemporaryDirectory() as temp_dir:
    ray.init("local", num_cpus=1, resources={"TPU": 0}, include_dashboard=False, _temp_dir=temp_dir)

    @ray.remote(num_cpus=1)  # the only one, so fedepo must do without
    class Keeper:
        def answer(self):
            return 42

    keeper = Keeper.remote()
    print(run(), ray.get(keeper.answer.remote()))
    ray.shutdown()
"""


def test_a_callers_own_ray_is_used_and_left_working_even_after_a_private_one(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", OWN_RAY],
        env=private_ray_environment(tmp_path),
        capture_output=True,
        text=True,
        timeout=DEADLINE,
    )
    assert done.stdout.split()[-2:] == ["converged", "42"], done.stderr


def test_a_run_outlasts_the_thread_that_started_ray_and_nothing_is_left():
    me, problem = psutil.Process(), anchors({"engine.actors": 1})

    def resources():
        gc.collect()
        children = set(filter(running, me.children(recursive=True)))
        return me.num_fds(), threading.active_count(), children, dict(os.environ)

    with fedepo.cluster():  # Ray opens a few files once and for all
        pass
    before, up, joined = resources(), threading.Event(), threading.Event()

    def start_ray_and_leave():
        with fedepo.cluster():
            up.set()
            joined.wait(DEADLINE)

    def run_in_its_cluster():
        assert up.wait(DEADLINE)
        with fedepo.cluster():
            joined.set()
            starter.join()
            return execute(*problem, None)

    starter = threading.Thread(target=start_ray_and_leave)
    starter.start()
    with ThreadPoolExecutor(1) as pool:
        assert same(pool.submit(run_in_its_cluster).result(), run_locally())
    assert not ray.is_initialized()
    wait_until(lambda: resources()[2] <= before[2], "Ray's processes to end")
    files, threads, _, environment = resources()
    assert files <= before[0]
    assert threads <= before[1]
    assert environment == before[3]


def test_ctrl_c_while_ray_stops_loses_no_result_of_actors_that_loaded_their_data(monkeypatch):
    def shutdown(stop=ray.shutdown, **options):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stop(**options)

    monkeypatch.setattr(ray, "shutdown", shutdown)
    try:
        result = fedepo.train(torch.nn.Linear(1, 1), [lambda: ([[1.0]], [2.0])])
    except KeyboardInterrupt:  # which would end pytest
        raise AssertionError("the result is lost") from None
    assert abs(result.model(torch.ones(1)).item() - 2) < 0.01
    assert not ray.is_initialized()
