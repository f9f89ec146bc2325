"""The driver's peak memory in a whole run on Ray, by number of rows and by who loads them.

    python scripts/benchmark_driver_memory.py                # 1 and 10 million rows
    python scripts/benchmark_driver_memory.py --rows 2000    # a smoke test

Each run has a driver process of its own, and writes its folder and its report.
"""

import argparse
import resource
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from benchmark_table import apart, write

CLIENTS, ACTORS, ROUNDS, INPUTS = 20, 2, 3, 28
SCENARIO = f"""
rounds = {ROUNDS}
engine.actors = {ACTORS}

[data]
source = "table"
path = "sites"
label = "outcome"
ignore = "hospital"
"""


def draw(seed: int, rows: int) -> tuple[Any, Any]:
    import numpy as np

    x = np.random.default_rng(seed).standard_normal((rows, INPUTS), np.float32)
    return x, (x[:, 0] > 0).astype(int)


def from_callables(folder: Path, rows: int) -> Any:
    import torch

    import fedepo

    clients = [partial(draw, seed, rows // CLIENTS) for seed in range(CLIENTS)]
    model = torch.nn.Linear(INPUTS, 2)
    return fedepo.train(model, clients, rounds=ROUNDS, actors=ACTORS, out=folder / "run")


def from_files(on_actors: bool, folder: Path, rows: int) -> Any:
    import fedepo

    overrides = {"data.read_on_actors": on_actors}
    return fedepo.run(folder / "sites.toml", folder / "run", overrides=overrides)


FORMS = {
    "Callables": from_callables,
    "CSV files, read by the actors": partial(from_files, True),
    "CSV files, read by the driver": partial(from_files, False),
}


def measure(form: str, folder: Path, rows: int) -> float:
    """The peak of this process's resident memory, in MB."""
    result = FORMS[form](folder, rows)
    assert result.rounds == ROUNDS
    assert sum(each.train_size for each in result.clients) >= 0.8 * rows  # less the test rows
    shutil.rmtree(folder / "run")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000_000, 10_000_000])
    sizes = [rows - rows % CLIENTS for rows in parser.parse_args().rows]
    print(f"| Rows | Files, MB | {' | '.join(FORMS)} |\n|{' ---: |' * (2 + len(FORMS))}")
    for rows in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "sites.toml").write_text(SCENARIO)
            (folder / "sites").mkdir()
            apart(write, first := folder / "sites" / "0.csv", rows // CLIENTS)
            for client in range(1, CLIENTS):
                shutil.copy(first, first.with_stem(str(client)))
            figures = [CLIENTS * first.stat().st_size / 1e6]
            figures += [apart(measure, form, folder, rows) for form in FORMS]
        print(f"| {rows:,} | {' | '.join(f'{each:,.0f}' for each in figures)} |", flush=True)


if __name__ == "__main__":
    main()
