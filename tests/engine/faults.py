"""Clients that fail on cue, and ways to wait for other processes."""

import dataclasses
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from fedepo import Problem
from fedepo.runs.build import build_problem
from fedepo.runs.execution import execute
from fedepo.runs.loading import load
from fedepo.runs.scenario import Scenario

ROOT = Path(__file__).parents[2]
DEADLINE = 180
SMALL = {"rounds": 30, "data.clients": 4, "data.dimension": 6, "algorithm.name": "epo-al"}


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def hang():
    time.sleep(10 * DEADLINE)


@dataclass
class Faulty:
    """An objective that runs `fault` when it is given the model `cue`, or else when it arrives.

    Each time it first adds its process id to the file `log`.
    """

    objective: Callable
    fault: Callable
    log: Path
    cue: np.ndarray | None
    times: float = np.inf
    home: int = dataclasses.field(default_factory=os.getpid)

    def __call__(self, w):
        if self.cue is not None and np.abs(w - self.cue).max() < 1e-6:
            self._fail()
        return self.objective(w)

    def __setstate__(self, state):
        vars(self).update(state)
        if self.cue is None and os.getpid() != self.home:
            self._fail()

    def _fail(self):
        if len(logged(self.log)) < self.times:
            with self.log.open("a") as file:
                print(os.getpid(), file=file)
            self.fault()


def logged(log):
    return [int(line) for line in log.read_text().split()] if log.exists() else []


class Case(NamedTuple):
    """The first two arguments of `execute`."""

    problem: Problem
    scenario: Scenario

    def with_objectives(self, objectives):
        clients = dataclasses.replace(self.problem.clients, objectives=objectives)
        return self._replace(problem=dataclasses.replace(self.problem, clients=clients))

    @property
    def objectives(self):
        return self.problem.clients.objectives


def prepare(scenario):
    return Case(build_problem(scenario), scenario)


def anchors(settings=None):
    """A small problem of four function clients."""
    return prepare(load("convex-anchors", SMALL | (settings or {})))


def run_locally(settings=None):
    return execute(*anchors({"engine.backend": "local"} | (settings or {})), None)


def with_fault(problem, client, fault, log, after, times=np.inf):
    """The problem, with a client that fails on the model of round `after`; if None, on arrival."""
    cue = None if after is None else run_locally({"rounds": after}).w
    objectives = list(problem.objectives)
    objectives[client] = Faulty(objectives[client], fault, log, cue, times)
    return problem.with_objectives(objectives)


def wait_until(condition, what):
    deadline = time.monotonic() + DEADLINE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)


def running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until_gone(processes):
    wait_until(lambda: not any(map(running, processes)), f"the end of {processes}")


def private_ray_environment(home):
    """For a process that starts Ray by itself: on loopback, and asking no metadata address."""
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return os.environ | {
        "HOME": str(home),
        "PYTHONPATH": str(ROOT),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_worker_niceness": "0",
    }
