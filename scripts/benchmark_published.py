"""Runs the protocols of FedMDFG's and FedLF's papers, and prints a row for each task and rule.

python scripts/benchmark_published.py shards:fedavg dirichlet:fedlf

Runs are kept under --out. A stopped one resumes, and a finished one is only read.
"""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

import fedepo

TASKS = ("shards", "one-class", "unbalanced", "dirichlet")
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
    """Mean, lowest and worst-5 % test accuracy, their angle, and the final fit's rounds and steps."""
    folder = out / f"{task}-{rule}-{seed}"
    stored = folder / "summary.json"
    if not stored.exists() or json.loads(stored.read_text())["status"] == "interrupted":
        own = {"algorithm.name": rule, "seed": seed} | RULES[rule][1]
        engine = {"engine.backend": "local", "engine.threads": 1, "engine.checkpoint_seconds": 60}
        fedepo.run(f"fashion-{task}", folder, overrides=own | engine, resume=folder.exists())
    summary = json.loads(stored.read_text())
    if summary["status"] == "interrupted":
        raise SystemExit("Stopped. The same command goes on.")
    accuracy = np.sort([client["test_accuracy"] for client in summary["clients"]])
    worst = accuracy[: math.ceil(len(accuracy) / 20)].mean()
    angle = math.atan2(accuracy.std(), accuracy.mean())
    return [accuracy.mean(), accuracy[0], worst, angle, summary["rounds"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    rows = [f"{task}:{rule}" for task in TASKS for rule in RULES]
    parser.add_argument("rows", nargs="+", choices=rows, metavar="TASK:RULE")
    parser.add_argument("--seeds", type=int, help="by default 3, or 5 for epo-al-plus")
    parser.add_argument("--out", type=Path, default=Path("runs/published"))
    arguments = parser.parse_args()
    print("| Task | Rule | Mean | Lowest | Worst 5 % | Angle | Rounds |")
    print("| --- | --- |" + " ---: |" * 5)
    for task, rule in (row.split(":") for row in arguments.rows):
        seeds = range(arguments.seeds or RULES[rule][0])
        *columns, rounds = np.transpose([figures(task, rule, s, arguments.out) for s in seeds])
        cells = [f"{np.mean(each):.3f}" for each in columns]
        print(f"| {task} | `{rule}` | {' | '.join(cells)} | {rounds.mean():,.0f} |", flush=True)


if __name__ == "__main__":
    main()
