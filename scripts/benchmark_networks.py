"""CPU time of one round of a network, with each fast path off and on, and in bfloat16.

Clients hold random images. One thread, with an actor's allocator. In each launch the two variants
take turns and the best run of each counts. The table has the medians over the launches.
"""

import argparse
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from fedepo import LocalWork
from fedepo.engine.distributed.allocator import keep_freed_memory
from fedepo.objectives.models import CNN, MLP, Architecture, Logistic
from fedepo.objectives.neural.batches.store import ArrayRows, offsets_of
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.gradients import local_sgd, low_rank
from fedepo.objectives.neural.losses.base import CROSS_ENTROPY
from fedepo.objectives.neural.model import fastest, onednn
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler, Worker

STEPS, RUNS = 5, 4
GREY, COLOUR = (1, 28, 28), (3, 32, 32)
MODELS = {
    "logistic": (Logistic(), GREY),
    "mlp": (MLP(), GREY),
    "cnn": (CNN(), GREY),
    "cnn, 32-64-128": (CNN(channels=(32, 64, 128)), COLOUR),
    "resnet18": (Architecture(kind="resnet18"), COLOUR),
    "mobilenet_v2": (Architecture(kind="mobilenet_v2"), COLOUR),
}
#: What turns each path off.
SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "Channels-last": partial(patch.object, fastest, "in_channels_last", lambda model: model),
    "Pooling first": partial(patch.object, fastest, "pooling_first", list),
    "oneDNN": partial(patch.object, onednn, "_FEWEST_PRODUCTS", np.inf),
    "Stacks": partial(patch.object, local_sgd, "STRATEGIES", ()),
    "Low rank": partial(patch.object, low_rank, "_MOST_FACTORS_PER_WEIGHT", 0),
    "bfloat16": partial(patch.object, TorchClients, "with_precision", lambda clients, _: clients),
}


class Case(NamedTuple):
    path: str
    model: str
    clients: int
    rows: int
    #: With one, clients take local steps; otherwise a round is a full-batch gradient.
    batch_size: int | None = None
    #: One epoch, on up to `rows` rows.
    unequal: bool = False

    @property
    def work(self) -> str:
        if self.unequal:
            return f"{self.clients} × up to {self.rows}, an epoch in batches of {self.batch_size}"
        steps = f"{STEPS} steps of {self.batch_size}" if self.batch_size else "full batch"
        return f"{self.clients} × {self.rows}, {steps}"


CASES = (
    Case("Channels-last", "cnn", 50, 60),
    Case("Channels-last", "cnn", 4, 640, 128),
    Case("Channels-last", "cnn, 32-64-128", 4, 60),
    Case("Channels-last", "resnet18", 2, 32),
    Case("Channels-last", "mobilenet_v2", 2, 32),
    Case("Pooling first", "cnn", 50, 60),
    Case("Pooling first", "cnn, 32-64-128", 4, 60),
    Case("oneDNN", "logistic", 50, 600),
    Case("oneDNN", "mlp", 50, 600),
    Case("oneDNN", "mlp", 50, 600, 32),
    Case("Stacks", "logistic", 50, 600, 12),
    Case("Stacks", "mlp", 50, 600, 12),
    Case("Stacks", "mlp", 50, 600, 32),
    Case("Stacks", "mlp", 50, 200, 12, unequal=True),
    Case("Stacks", "cnn", 20, 600, 12),
    Case("Stacks", "cnn", 20, 600, 32),
    Case("Low rank", "mlp", 50, 600, 12),
    Case("Low rank", "mlp", 50, 600, 32),
    Case("bfloat16", "logistic", 50, 600),
    Case("bfloat16", "mlp", 50, 600),
    Case("bfloat16", "mlp", 50, 600, 32),
    Case("bfloat16", "cnn", 50, 60),
    Case("bfloat16", "cnn, 32-64-128", 4, 60),
    Case("bfloat16", "resnet18", 2, 32),
)


def clients_of(case: Case) -> TorchClients:
    (model, shape), rng = MODELS[case.model], np.random.default_rng(0)
    sizes = rng.integers(1 if case.unequal else case.rows, case.rows + 1, case.clients)
    x = rng.random((sizes.sum(), *shape), np.float32)
    x = x.reshape(len(x), -1) if model.flat else x
    rows = ArrayRows(x, rng.integers(10, size=len(x)), offsets_of(sizes))
    torch.manual_seed(0)
    names = list(map(str, range(case.clients)))
    return TorchClients.of(model.build(shape, 10), CROSS_ENTROPY, 0.0, names, {"train": rows})


def seconds(case: Case) -> list[float]:
    """With the path off, and on."""
    clients = clients_of(case)
    w, members, ones = vector_of(clients.module), np.arange(case.clients), np.ones(case.clients)
    sampler = Sampler(0, 1, case.batch_size)
    work = LocalWork(0.01, STEPS, epochs=1 if case.unequal else None)
    precision = "bfloat16" if case.path == "bfloat16" else None

    def one_round(worker: Worker) -> None:
        if case.batch_size:
            worker.train(w, members, sampler, work, ones, ones)
        else:
            worker.losses(w, members, sampler)
            worker.weighted_gradient(ones)

    switches, best = (SWITCHES[case.path], ExitStack), [np.inf, np.inf]
    with ExitStack() as stack:
        workers = []
        for switch in switches:
            with switch():
                workers.append(
                    stack.enter_context(clients.with_precision(precision).open(1, "cpu"))
                )
        for at in [0, 1] * RUNS:
            with switches[at]():
                spent = timeit.timeit(partial(one_round, workers[at]), "", time.process_time, 1)
            best[at] = min(best[at], spent)
    return best


def launch(cases: list[Case]) -> list[list[float]]:
    keep_freed_memory()
    return [seconds(case) for case in cases]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--launches", type=int, default=3)
    parser.add_argument("--paths", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    arguments = parser.parse_args()
    cases = [case for case in CASES if case.path in arguments.paths]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        launches = np.array(list(pool.map(launch, [cases] * arguments.launches)))
    print("| Path | Model | Clients × rows | Off, ms | On, ms | Times faster | Range |")
    print("| --- | --- | --- | ---: | ---: | ---: | --- |")
    for case, (off, on) in zip(cases, 1000 * launches.transpose(1, 2, 0), strict=True):
        ratios = off / on
        print(
            f"| {case.path} | `{case.model}` | {case.work} | {np.median(off):.0f} | "
            f"{np.median(on):.0f} | {np.median(ratios):.2f} | "
            f"{ratios.min():.2f} to {ratios.max():.2f} |"
        )


if __name__ == "__main__":
    main()
