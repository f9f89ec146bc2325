"""The share of a run that goes to checking it: 1,000 clients of 60 images, 300 rounds, locally.

That is the speed benchmark's case C. Two whole runs differ by more than the checks cost, so they
are timed inside one run. The final scoring counts whole, though any run would need some of it.
"""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import fedepo
from fedepo.data.images import FashionMNIST
from fedepo.engine import result
from fedepo.objectives.neural import worker
from fedepo.objectives.neural.losses.outputs import Outputs
from fedepo.objectives.neural.model.flat import Network

CHECKS = {
    "the kind of outputs": (Outputs, "check"),
    "fused against one by one": (worker, "verify_fusing"),
    "parameters unchanged": (Network, "check_holds"),
    "plain final scoring": (worker.TorchWorker, "score"),
    "diagnoses": (result, "diagnose"),
}
spent: Counter[str] = Counter()


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        answer = function(*arguments)
        spent[name] += time.perf_counter() - start  # type: ignore[assignment]
        return answer

    return call


def main() -> None:
    pool = FashionMNIST().read(np.random.default_rng(0))
    x = pool.features.values[:60_000].reshape(1000, 60, -1).astype(np.float32) / 255
    clients = list(zip(x, pool.labels[:60_000].reshape(1000, 60), strict=True))
    for name, (owner, attribute) in CHECKS.items():
        setattr(owner, attribute, timed(name, getattr(owner, attribute)))
    start = time.perf_counter()
    fedepo.train(torch.nn.Linear(784, 10), clients, algorithm=fedepo.FedAvg(0.03), backend="local")
    rest = time.perf_counter() - start - spent.total()
    for name, seconds in [*spent.items(), ("all checks", spent.total())]:
        print(f"{name}: {seconds:.3f} s, {100 * seconds / rest:.1f} % on top of {rest:.1f} s")


if __name__ == "__main__":
    main()
