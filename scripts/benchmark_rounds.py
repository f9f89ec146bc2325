"""Counts the rounds that untuned `epo-al-plus` and tuned baselines need to reach the optimum.

    python scripts/benchmark_rounds.py exact [TASK...]    rounds to a relative gap of 1e-3
    python scripts/benchmark_rounds.py tables             the same on raw features, untuned only
    python scripts/benchmark_rounds.py noisy              sampled clients and an MLP
    python scripts/benchmark_rounds.py local              the same, with five local steps

Nothing here is timed. Baselines are tuned on the very training figure that is reported, and the
best round of their best setting counts, which can only favour them.
"""

import argparse
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from sklearn import datasets

import fedepo

GAP = 1e-3
LOCAL = {"engine.backend": "local"}
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "digits": ("digits", {"partition.kind": "by-label", "data.test_fraction": 0}),
    "heart": ("heart", {"data.test_fraction": 0}),
    "fashion-3": ("fashion-3", {}),
    "fashion-100": ("fashion-100", {}),
}
SUBGRADIENT_STEPS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
AFL_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)
AFL_DUAL_STEPS = (0.001, 0.01, 0.1)
SUBGRADIENT_ROUNDS, AFL_ROUNDS = 600, 200
ADAM_STEPS = (0.001, 0.003, 0.01, 0.03)
RAW_TABLES, RAW_L2 = ("iris", "wine", "breast_cancer", "diabetes", "digits"), (0.01, 0.001, 0.0001)
SEEDS = (0, 1, 2)


def solve(task: str, algorithm: fedepo.Algorithm, rounds: int, dtype: str) -> fedepo.Result:
    scenario, overrides = TASKS[task]
    overrides = LOCAL | overrides | {"rounds": rounds, "dtype": dtype}
    return fedepo.run(scenario, overrides=overrides, algorithm=algorithm)


def rounds_to_gap(result: fedepo.Result, optimum: float) -> float:
    within = np.flatnonzero(result.history["worst_weighted_loss"] <= optimum * (1 + GAP))
    return int(within[0]) + 1 if len(within) else np.inf


def best_of(task: str, grid: Iterable[fedepo.Algorithm], rounds: int, optimum: float) -> str:
    outcomes = []
    for algorithm in grid:
        result = solve(task, algorithm, rounds, "float32")
        lowest = np.min(result.history["worst_weighted_loss"], initial=np.inf)
        outcomes.append((rounds_to_gap(result, optimum), lowest, algorithm.step_size))
    needed, lowest, step = min(outcomes)
    if np.isfinite(needed):
        return f"{needed:,} (step {step:g})"
    return f"over {rounds:,} (gap {lowest / optimum - 1:.1%}, step {step:g})"


def exact(tasks: Iterable[str]) -> None:
    print(
        "| Task | Optimum | Lower bound | Stops after | epo-al-plus | Subgradient | AFL, momentum |"
    )
    print("| --- " * 7 + "|")
    for task in tasks:
        result = solve(task, fedepo.EPOALPlus(), 2000, "float64")
        optimum = result.worst_weighted_loss
        needed = int(rounds_to_gap(result, optimum))
        subgradients = map(fedepo.Subgradient, SUBGRADIENT_STEPS)
        afls = (
            fedepo.AFL(step, dual_step, output="last", optimizer="momentum")
            for step, dual_step in itertools.product(AFL_STEPS, AFL_DUAL_STEPS)
        )
        print(
            f"| {task} | {optimum:.8f} | {result.lower_bound:.8f} | {result.rounds} | {needed} "
            f"| {best_of(task, subgradients, SUBGRADIENT_ROUNDS, optimum)} "
            f"| {best_of(task, afls, AFL_ROUNDS, optimum)} |",
            flush=True,
        )


def raw_rounds(name: str, l2: float) -> str:
    """With and without the preconditioner. A client has a class, or a fifth of a label's range."""
    options = {"scaled": False} if name == "diabetes" else {}
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    owners = np.digitize(y, np.linspace(y.min(), y.max(), 6)[1:-1]) if options else y
    clients = [(x[owners == k], y[owners == k]) for k in np.unique(owners)]

    def train(precondition: bool, dtype: torch.dtype) -> fedepo.Result:
        torch.manual_seed(0)
        model = torch.nn.Linear(x.shape[1], 1 if options else len(clients), dtype=dtype)
        rule = fedepo.EPOALPlus(precondition=precondition)
        return fedepo.train(model, clients, l2=l2, algorithm=rule, rounds=1000, backend="local")

    bound = train(True, torch.float64).lower_bound
    needed = (rounds_to_gap(train(each, torch.float32), bound) for each in (True, False))
    return " / ".join(str(each) if each < np.inf else "over 1,000" for each in needed)


def tables() -> None:
    print(f"| Table | {' | '.join(f'`l2 = {l2}`' for l2 in RAW_L2)} |\n|{' --- |' * 4}")
    for name in RAW_TABLES:
        print(f"| {name} | {' | '.join(raw_rounds(name, l2) for l2 in RAW_L2)} |", flush=True)


def figures(algorithm: fedepo.Algorithm, seed: int) -> list[float]:
    overrides = LOCAL | {"rounds": 1500, "evaluate_every": 1500, "seed": seed}
    result = fedepo.run("fashion-sampled", overrides=overrides, algorithm=algorithm)
    accuracies = sorted(c.test_accuracy for c in result.clients if c.test_accuracy is not None)
    tenth = accuracies[: len(accuracies) // 10]
    return [result.worst_weighted_loss, 100 * np.mean(tenth), 100 * np.mean(accuracies)]


def noisy() -> None:
    adam: dict[str, Any] = {"optimizer": "adam", "schedule": "cosine", "averaging": False}
    step = min(ADAM_STEPS, key=lambda step: figures(fedepo.FedAvg(step, **adam), SEEDS[0])[0])
    prodigy: dict[str, Any] = {
        "optimizer": "warm-prodigy",
        "schedule": "inverse-sqrt",
        "averaging": True,
    }
    rows = {
        "fedavg | Prodigy, averaged": fedepo.FedAvg(1.0, **prodigy),
        "epo-al-plus, defaults | Prodigy, averaged": fedepo.EPOALPlus(),
        "epo-al-plus, worst 25 % | Prodigy, averaged": fedepo.EPOALPlus(worst_share=0.25),
        f"fedavg | Adam {step:g}, cosine": fedepo.FedAvg(step, **adam),
        f"epo-al-plus | Adam {step:g}, cosine": fedepo.EPOALPlus(step_size=step, **adam),
    }
    print("| Algorithm | Optimiser | Worst training loss | Worst-10 % accuracy | Mean accuracy |")
    print("| --- " * 5 + "|")
    for label, algorithm in rows.items():
        table = np.array([figures(algorithm, seed) for seed in SEEDS])
        cells = (
            f"{column.mean():.{digits}f} ± {column.std(ddof=1):.{digits}f}"
            for column, digits in zip(table.T, (3, 1, 1), strict=True)
        )
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def local() -> None:
    print("| Seed | One step, round 1,500 | Five steps, round 500 | Five steps reach it in round |")
    print("| --- " * 4 + "|")
    for seed in SEEDS:
        one, five = (
            fedepo.run(
                "fashion-sampled",
                overrides=LOCAL | {"rounds": rounds, "evaluate_every": interval, "seed": seed},
                algorithm=fedepo.EPOALPlus(local_steps=steps),
            )
            for steps, rounds, interval in ((1, 1500, 1500), (5, 750, 10))
        )
        goal, losses = one.worst_weighted_loss, five.history["worst_weighted_loss"]
        reached = np.flatnonzero((losses <= goal) & (five.history["exact"] == 1)) + 1
        when = reached[0] if len(reached) else "over 750"
        print(f"| {seed} | {goal:.3f} | {losses[499]:.3f} | {when} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=("exact", "tables", "noisy", "local"))
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(TASKS)}; by default all")
    arguments = parser.parse_args()
    parts = {"exact": lambda: exact(arguments.tasks or TASKS), "tables": tables}
    parts |= {"noisy": noisy, "local": local}
    parts[arguments.part]()
