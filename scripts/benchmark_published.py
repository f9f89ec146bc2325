"""Runs the protocols of FedMDFG's and FedLF's papers, and prints a row for each task and rule.

python scripts/benchmark_published.py shards:fedavg dirichlet:fedlf

Runs are kept under --out. A stopped one resumes, and a finished one is only read: after a
change to the code, give a new folder.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedepo
from fedepo.studies.statistics import estimate

TASKS = ("shards", "one-class", "unbalanced", "dirichlet")
ACCURACIES = ("Mean", "Lowest", "Worst 5 %", "Angle")
COSTS = ("Rounds", "Steps", "Search's rounds", "Search's steps")
PAPER = {"algorithm.step_size": 0.1, "algorithm.step_decay": 0.999}
#: Each rule's seeds, and how it differs from the scenario, which runs the papers' FedAvg.
RULES: dict[str, tuple[int, dict[str, Any]]] = {
    "fedavg": (3, {}),
    # The paper's 2,000 rounds are updates, which leave out the trial points.
    "fedmdfg": (3, PAPER | {"algorithm.updates": 2000, "rounds": 100_000, "evaluate_every": 1000}),
    "fedlf": (3, PAPER),
    "epo-al-plus": (5, {"generalize": True}),
}


def figures(task: str, rule: str, seed: int, out: Path) -> list[float]:
    """One run's entries in `ACCURACIES` and `COSTS`."""
    folder = out / f"{task}-{rule}-{seed}"
    stored = folder / "summary.json"
    if not stored.exists() or json.loads(stored.read_text())["status"] == "interrupted":
        own = {"algorithm.name": rule, "seed": seed} | RULES[rule][1]
        engine = {"engine.backend": "local", "engine.threads": 1, "engine.checkpoint_seconds": 60}
        fedepo.run(f"fashion-{task}", folder, overrides=own | engine, resume=folder.exists())
    summary = json.loads(stored.read_text())
    if summary["status"] == "interrupted":
        raise SystemExit("Stopped. The same command goes on.")
    if summary["status"] not in ("round-limit", "converged"):
        raise SystemExit(f"{folder} ended as {summary['status']}: {summary['message']}")
    accuracy = np.sort([client["test_accuracy"] for client in summary["clients"]])
    worst = accuracy[: math.ceil(len(accuracy) / 20)].mean()
    angle = summary["fairness"]["test"]["accuracy_angle"]
    steps = pd.read_csv(folder / "history.csv").gradient_steps.iloc[-1]
    search = (summary["generalization"] or {}).get("cost", {})
    costs = [summary["rounds"], steps, search.get("rounds", 0), search.get("gradient_steps", 0)]
    return [accuracy.mean(), accuracy[0], worst, angle, *costs]


def shown(values: np.ndarray) -> str:
    mean, margin = estimate(values.tolist())
    return f"{mean:.3f}" + (f" ± {margin:.3f}" if margin else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rows = [f"{task}:{rule}" for task in TASKS for rule in RULES]
    parser.add_argument("rows", nargs="+", choices=rows, metavar="TASK:RULE")
    parser.add_argument("--seeds", type=int, help="by default 3, or 5 for epo-al-plus")
    parser.add_argument("--out", type=Path, default=Path("runs/published"))
    arguments = parser.parse_args()
    print(f"| Task | Rule | {' | '.join(ACCURACIES + COSTS)} |")
    print("| --- | --- |" + " ---: |" * len(ACCURACIES + COSTS))
    for task, rule in (row.split(":") for row in arguments.rows):
        seeds = range(arguments.seeds or RULES[rule][0])
        columns = np.transpose([figures(task, rule, seed, arguments.out) for seed in seeds])
        cells = [shown(each) for each in columns[: len(ACCURACIES)]]
        cells += [f"{each.mean():,.0f}" for each in columns[len(ACCURACIES) :]]
        print(f"| {task} | `{rule}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
