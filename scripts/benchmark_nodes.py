"""What a round of EPO-AL costs the network and the server, on 1, 2 and 4 worker nodes.

    python scripts/loopback.py python scripts/benchmark_nodes.py

The nodes are Ray nodes on this machine, each with two client actors. The server has the head to
itself. The clients compute next to nothing. Bytes are the kernel's count for the loopback
interface, which carries all traffic between nodes. Time is the CPU time of the server's process
and of the head's raylet, which moves its large messages.
"""

import argparse
import json
import logging
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import psutil
from loopback import isolated

import fedepo
from fedepo.arrays import Floats, Indices
from fedepo.engine.driver import open_backend
from fedepo.engine.job import Engine, Plan, make_job
from fedepo.engine.server import initial_snapshot
from fedepo.objectives.clients import Clients
from fedepo.objectives.functions import FunctionWorker
from fedepo.objectives.worker import Sampler, Worker
from fedepo.studies.paper.markdown import table

ACTORS_PER_NODE = 2
WARM_UP = 5


class Case(NamedTuple):
    clients: int
    parameters: int
    #: Those that are measured, after the warm-up.
    rounds: int


CASES = (Case(1000, 1000, 200), Case(10**6, 1000, 20), Case(1000, 10**7, 10))


@dataclass
class Bowls(Clients):
    """Every loss is 1 + ‖w‖² / 2. Client 0 reads the meters, into the file `log`."""

    names: list[str]
    rounds: int
    log: Path | None
    launch: int
    dtype: str = "float32"

    def __post_init__(self) -> None:
        self.sizes = np.ones(len(self.names), np.int64)

    def subset(self, members: Indices) -> Self:
        log = self.log if members[0] == 0 else None
        return replace(self, names=[self.names[each] for each in members], log=log)

    def open(self, threads: int | None, device: str) -> AbstractContextManager[Worker]:
        return nullcontext(BowlWorker(self))


class BowlWorker(FunctionWorker):
    def __init__(self, clients: Bowls) -> None:
        self._clients, self._passes = clients, 0

    def losses(self, w: Floats, members: Indices, sampler: Sampler | None = None) -> Floats:
        self._w, self._passes, clients = w, self._passes + 1, self._clients
        if clients.log and self._passes in (WARM_UP, WARM_UP + clients.rounds):
            with clients.log.open("a") as file:
                print(*meters(clients.launch), file=file)
        return np.full(len(members), 1 + float(w @ w) / 2)

    def weighted_gradient(self, weights: Floats) -> Floats:
        return float(weights.sum()) * self._w


def meters(launch: int) -> tuple[float, float]:
    """Bytes on the network, and the CPU seconds of the server and its raylet."""
    for process in psutil.Process(launch).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if process.name().startswith("ray::ServerAct"):
                seconds = sum(sum(each.cpu_times()[:2]) for each in (process, process.parent()))
                return psutil.net_io_counters(pernic=True)["lo"].bytes_sent, seconds
    raise LookupError("no server actor was found")


def measure(case: Case, nodes: int, log: Path) -> list[float]:
    """The meters' rise in one round."""
    log.write_text("")
    problem = fedepo.Problem(
        clients=Bowls(list(map(str, range(case.clients))), case.rounds, log, os.getpid()),
        w0=np.full(case.parameters, case.parameters**-0.5, np.float32),
        settings={"data": {"source": "python"}},
    )
    job = make_job(problem, fedepo.EPOAL(step_size=0.001), Plan(rounds=WARM_UP + case.rounds))
    # The rounds alone: a result with a million clients' records would take longer than they do.
    with open_backend(job, problem.clients, Engine(actors=ACTORS_PER_NODE * nodes)) as backend:
        backend.begin(job, initial_snapshot(job))
        while not (report := backend.advance()).status:
            if report.error:
                raise report.error
    before, after = np.loadtxt(log)
    return ((after - before) / case.rounds).tolist()


def launch(sizes: list[int], folder: Path) -> list[list[float]]:
    """One cluster, which grows through the `sizes`."""
    import ray
    from ray.cluster_utils import Cluster

    cluster, node = Cluster(), {"resources": {"TPU": 0}, "object_store_memory": 2**30}
    try:
        cluster.add_node(num_cpus=0, include_dashboard=False, **node)
        ray.init(cluster.address, logging_level=logging.ERROR)
        figures = []
        for size in sizes:
            while len(cluster.worker_nodes) < size:
                cluster.add_node(num_cpus=ACTORS_PER_NODE, **node)
            figures += [measure(case, size, folder / "meters") for case in CASES]
        return figures
    finally:
        ray.shutdown()
        cluster.shutdown()


def launch_apart(sizes: list[int]) -> list[list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": folder,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",
        }
        command = [sys.executable, __file__, "--into", folder, "--nodes", *map(str, sizes)]
        subprocess.run(command, env=environment, stdout=sys.stderr, check=True)
        return json.loads(Path(folder, "figures").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--launches", type=int, default=3)
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not isolated():
        parser.error("run this under scripts/loopback.py, or other traffic would be counted")
    sizes = sorted(options.nodes)
    if options.into:
        (options.into / "figures").write_text(json.dumps(launch(sizes, options.into)))
        return
    launches = np.array([launch_apart(sizes) for _ in range(options.launches)])
    rows = []
    for at, case in enumerate(CASES):
        for size, figures in zip(sizes, launches[:, at :: len(CASES)].swapaxes(0, 1), strict=True):
            sent, seconds = figures.T
            least, median, most = 1e3 * np.quantile(seconds, [0, 0.5, 1])
            rows.append(
                [
                    *(f"{count:,}" for count in (case.clients, case.parameters, size)),
                    f"{np.median(sent) / 1e6:.3g}",
                    f"{median:.3g} ({least:.3g}–{most:.3g})",
                ]
            )
    print(table(["Clients", "Parameters", "Nodes", "MB a round", "Server's CPU, ms"], rows))


if __name__ == "__main__":
    main()
