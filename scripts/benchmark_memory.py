"""Measures memory, actors and file handles over one long run, and over many runs in one process.

    python scripts/benchmark_memory.py                            # 20,000 rounds, and 20 runs
    python scripts/benchmark_memory.py --rounds 2000 --runs 2     # a smoke test

Memory is the proportional set size, which counts shared pages once. It and the open files are
summed over this process and all of Ray's. Linux only.
"""

import argparse
import gc
import tempfile
import time
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import psutil

import fedepo
from fedepo.engine.history import History
from fedepo.runs.build import build_problem
from fedepo.runs.execution import execute
from fedepo.runs.loading import load

MIB = 2**20
READINGS = 5
SETTLE_SECONDS = 30
COLUMNS = ("Driver, MiB", "Actors, MiB", "Rest of Ray, MiB", "Actors", "Processes", "Open files")


def reading() -> dict[str, float]:
    driver = psutil.Process()
    totals = dict.fromkeys(COLUMNS, 0.0)
    for process in [driver, *driver.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            title = "".join(process.cmdline()[:1])
            actor = title.startswith(("ray::ClientActor", "ray::ServerActor"))
            kind = "Driver" if process == driver else "Actors" if actor else "Rest of Ray"
            totals[f"{kind}, MiB"] += process.memory_full_info().pss / MIB
            totals["Open files"] += process.num_fds()
            totals["Actors"] += actor
            totals["Processes"] += 1
    return totals


def show(title: str, rows: list[dict[str, float]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(rows[0])} |\n|{' --- |' * len(rows[0])}")
    for row in rows:
        cells = (f"{value:,.{1 if 'MiB' in name else 0}f}" for name, value in row.items())
        print(f"| {' | '.join(cells)} |", flush=True)


def long_run(scenario: str, settings: dict[str, Any], rounds: int) -> list[dict[str, float]]:
    rows: list[dict[str, float]] = []

    def watch(history: History, limit: int) -> None:
        if len(history) >= (len(rows) + 1) * rounds // READINGS:
            held = history.table.nbytes + sum(dual.nbytes for dual in history.duals.values())
            rows.append({"Round": len(history), "History, MiB": held / MIB} | reading())

    with tempfile.TemporaryDirectory() as folder:
        loaded = load(scenario, settings | {"rounds": rounds})
        result = execute(build_problem(loaded), loaded, Path(folder), watch=watch)
    if result.rounds != rounds:
        raise SystemExit(f"The long run ended early. {result.message}")
    return rows


def many_runs(
    scenario: str, settings: dict[str, Any], runs: int, shared: bool
) -> list[dict[str, float]]:
    rows = []
    with fedepo.cluster() if shared else nullcontext():
        for number in range(1, runs + 1):
            with tempfile.TemporaryDirectory() as folder:
                fedepo.run(scenario, folder, overrides=settings | {"rounds": 20})
            if number in (1, 2, runs) or number % max(1, runs // 4) == 0:
                gc.collect()
                deadline = time.monotonic() + SETTLE_SECONDS  # a killed actor takes a moment
                while reading()["Actors"] and time.monotonic() < deadline:
                    time.sleep(0.1)
                rows.append({"After run": number} | reading())
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=20_000)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--scenario", default="digits", help="convex-anchors needs no torch")
    options = parser.parse_args()
    # This rule never stops early.
    scenario, settings = options.scenario, {"algorithm.name": "epo-al", "engine.actors": 2}

    show("One long run, with checkpoints:", long_run(scenario, settings, options.rounds))
    show("Runs that share a cluster:", many_runs(scenario, settings, options.runs, shared=True))
    show("Runs that each start Ray:", many_runs(scenario, settings, options.runs, shared=False))


if __name__ == "__main__":
    main()
