"""CPU time of one round of local SGD, with clients stepping together and one after another.

Each client holds random rows of Fashion-MNIST's shape. One thread, float32, the best of a few runs.
"""

import argparse
import time
import timeit

import numpy as np

from fedepo import LocalWork
from fedepo.objectives.models import CNN, MLP, Logistic, Model
from fedepo.objectives.neural.batches.store import ArrayRows
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.losses.base import CROSS_ENTROPY
from fedepo.objectives.neural.model.flat import vector_of
from fedepo.objectives.worker import Sampler

STEPS = 5
SHAPE = (1, 28, 28)
CASES = ((Logistic(), 12), (MLP(), 12), (MLP(), 32), (CNN(), 12))


def seconds(model: Model, count: int, batch_size: int, together: bool) -> float:
    rng, size = np.random.default_rng(0), STEPS * batch_size
    x = rng.random((count * size, *SHAPE), np.float32)
    x = x.reshape(len(x), -1) if model.flat else x
    rows = ArrayRows(x, rng.integers(10, size=len(x)), size * np.arange(count + 1))
    module, members, ones = model.build(SHAPE, 10), np.arange(count), np.ones(count)
    clients = TorchClients.of(module, CROSS_ENTROPY, 0.0, list(map(str, members)), {"train": rows})
    clients.profile = clients.profile._replace(mixes=not together)  # which leaves only the loop
    task = vector_of(module), members, Sampler(0, 1, batch_size), LocalWork(0.01, STEPS), ones, ones
    with clients.open(1, "cpu") as worker:
        timer = timeit.Timer(lambda: worker.train(*task), timer=time.process_time)
        return min(timer.repeat(repeat=5, number=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=100, help="4 makes a smoke test")
    count = parser.parse_args().clients
    print("| Model | Batch | One by one, s | Together, s |\n| --- | --- | --- | --- |")
    for model, batch_size in CASES:
        loop, stacked = (seconds(model, count, batch_size, together) for together in (False, True))
        print(f"| `{model.name}` | {batch_size} | {loop:.3f} | {stacked:.3f} |")


if __name__ == "__main__":
    main()
