"""A private cluster forks its workers and lacks Ray's helpers. Users should see no difference."""

import os
import sys

import numpy as np
import psutil
import pytest
import ray
import torch

import fedepo
from fedepo.engine.hosts import head_start
from fedepo.engine.job import Engine
from tests.engine.faults import wait_until, wait_until_gone

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks its workers")


def children():
    return set(psutil.Process().children())


def test_bad_input_starts_no_ray_and_leaves_no_process(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started"))
    before = children()
    with pytest.raises(fedepo.InputError, match="NaN"):
        fedepo.train(torch.nn.Linear(1, 1), [([[np.nan]], [1.0])])
    assert children() <= before


@pytest.fixture(scope="module")
def fork_server():
    before = children()
    with head_start(Engine(), torch=True):
        (process,) = children() - before
        with fedepo.cluster():
            yield process


def test_workers_find_torch_imported_and_draw_their_own_random_numbers(fork_server):
    @ray.remote(max_calls=1)
    def look():
        loaded = sys.modules
        draws = loaded["torch"].randint(2**62, ()).item(), loaded["numpy"].random.random()
        return os.getppid(), *draws

    parents, *draws = zip(*(ray.get(look.remote()) for _ in range(2)), strict=True)
    assert set(parents) == {fork_server.pid}
    assert fork_server.num_threads() == 1 or os.environ.get("OMP_NUM_THREADS", "1") != "1"
    assert all(one != other for one, other in draws)


def test_what_a_client_prints_and_warns_reaches_the_terminal(fork_server, capsys):
    def client(w):
        import warnings

        print("a client's print")
        warnings.warn("a client's warning", stacklevel=1)
        return w @ w, 2 * w

    fedepo.minimize([client], [1.0], rounds=1)
    shown = ["", ""]

    def both_are_shown():
        shown[:] = map(str.__add__, shown, capsys.readouterr())
        return "a client's print" in shown[0] and "a client's warning" in shown[1]

    wait_until(both_are_shown, "the client's output")


def test_a_task_gets_its_runtime_environment_before_python_starts(fork_server):
    @ray.remote(runtime_env={"env_vars": {"PYTHONOPTIMIZE": "1"}})
    def optimisation():
        return sys.flags.optimize

    assert ray.get(optimisation.remote()) == 1


def test_workers_end_with_the_fork_server_and_a_run_does_without_it(fork_server):
    worker = psutil.Process(ray.get(ray.remote(lambda: os.getpid()).remote()))
    fork_server.kill()
    wait_until_gone([worker])
    assert fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0]).status == "converged"
