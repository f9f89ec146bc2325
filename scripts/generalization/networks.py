"""`generalize=True` on three tasks where a network is unfair. See docs/generalization.md."""

import argparse
import copy
import math
import time
from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from tasks import TASKS, Clients, Task
from torch import nn
from torch.nn import functional

import fedepo

OBJECTIVES = ("size-weighted", "equal weights", "min-max")
STEP_SIZES, L2_TERMS = (1e-3, 3e-3, 1e-2), (0.0, 1e-3, 1e-2)
_STEPS, _STEPS_PER_CHECK, _BATCH_SIZE, _DUAL_STEP = 1000, 10, 32, 0.1


@torch.no_grad()
def worst_accuracy(model: nn.Module, clients: Clients) -> float:
    """The mean accuracy of the worst tenth of the clients, in percent."""
    right = sorted((model(x).argmax(1) == y).float().mean().item() for x, y in clients.values())
    return 100 * float(np.mean(right[: math.ceil(len(right) / 10)]))


def baseline(task: Task, objective: str, seed: int) -> tuple[float, float]:
    """The test figure of plain torch's Adam without an L2 term, and with the best of three.

    The step size and the step to stop at are chosen on a fifth of each client's rows.
    """
    rng = np.random.default_rng(seed)
    training, validation = {}, {}
    for name, (x, y) in task.clients.items():
        held, kept = np.split(rng.permutation(len(y)), [max(1, round(len(y) / 5))])
        training[name], validation[name] = (x[kept], y[kept]), (x[held], y[held])
    best: dict[float, tuple[float, nn.Module]] = {}
    for l2, step_size in product(L2_TERMS, STEP_SIZES):
        for model in _adam(task.model, training, objective, step_size, l2, seed):
            if (score := worst_accuracy(model, validation)) > best.get(l2, (-1.0,))[0]:
                best[l2] = score, copy.deepcopy(model)
    choices = best[0.0], max(best.values(), key=lambda each: each[0])
    plain, tuned = (worst_accuracy(model, task.test) for _, model in choices)
    return plain, tuned


def _adam(
    model: nn.Module, clients: Clients, objective: str, step_size: float, l2: float, seed: int
) -> Iterator[nn.Module]:
    """Each step takes a batch from every client. Min-max is group DRO (Sagawa et al., 2020)."""
    rng, model = np.random.default_rng(seed), copy.deepcopy(model)
    x, y = (torch.cat(part) for part in zip(*clients.values(), strict=True))
    sizes = np.array([len(labels) for _, labels in clients.values()])[:, None]
    starts = sizes.cumsum()[:, None] - sizes
    optimizer = torch.optim.Adam(model.parameters(), step_size, weight_decay=l2, fused=True)
    log_weights = torch.tensor(sizes[:, 0]).log() * (objective == "size-weighted")
    for step in range(1, _STEPS + 1):
        batch = torch.from_numpy(starts + rng.integers(sizes, size=(len(sizes), _BATCH_SIZE)))
        rows = batch.flatten()
        losses = functional.cross_entropy(model(x[rows]), y[rows], reduction="none")
        losses = losses.view_as(batch).mean(1)
        if objective == "min-max":
            log_weights += _DUAL_STEP * losses.detach()
        optimizer.zero_grad()
        (log_weights.softmax(0) @ losses).backward()
        optimizer.step()
        if step % _STEPS_PER_CHECK == 0:
            yield model


def ours(task: Task, seed: int, generalize: bool, batch_size: int | None) -> tuple[float, float]:
    """The test figure, and the CPU seconds."""
    start = time.process_time()
    options = {"seed": seed, "batch_size": batch_size, "backend": "local", "threads": 1}
    result = fedepo.train(
        task.model, task.clients, test=task.test, generalize=generalize, **options
    )
    seconds = time.process_time() - start
    return worst_accuracy(result.model, task.test), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[200, 201, 202])
    parser.add_argument("--batch-size", type=int, help="for fedepo; by default all rows")
    parser.add_argument("--no-baselines", action="store_true")
    given = parser.parse_args()
    torch.set_num_threads(1)
    objectives = () if given.no_baselines else OBJECTIVES
    headings = ["Task", *objectives, "Plain `train`", "`generalize=True`", "Cost in plain runs"]
    print(f"| {' | '.join(headings)} |\n| --- |" + " ---: |" * (len(headings) - 1))
    for name, make in TASKS.items():
        tasks = {seed: make(seed) for seed in given.seeds}
        cells = [
            "{:.1f} / {:.1f}".format(*np.mean([baseline(t, each, s) for s, t in tasks.items()], 0))
            for each in objectives
        ]
        (plain, once), (chosen, seconds) = np.mean(
            [[ours(t, s, on, given.batch_size) for on in (False, True)] for s, t in tasks.items()],
            0,
        )
        cells += [f"{plain:.1f}", f"{chosen:.1f}", f"{seconds / once:.1f}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
