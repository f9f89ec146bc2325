"""Time and peak memory to read, split and encode a table, by format and number of rows.

    python scripts/benchmark_table.py                # 100,000 and 1,000,000 rows
    python scripts/benchmark_table.py --rows 1000    # a smoke test

Each measurement has a process of its own, and its time leaves out the imports.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

FORMS = {
    "CSV": "clean.csv",
    "CSV, semicolons and decimal commas": "european.csv",
    "Parquet": "typed.parquet",
    "xlsx": "book.xlsx",
}
#: Writing a larger workbook takes minutes.
MOST_XLSX_ROWS = 100_000


def write(file: Path, rows: int) -> None:
    """A client, a label, 8 columns of numbers with 1 % missing, and 2 of 10 categories."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, 10, (rows, 8)).round(4)).add_prefix("x")
    frame = frame.mask(rng.random(frame.shape) < 0.01)
    for name, count in {"ward": 10, "insurer": 10, "hospital": 100, "outcome": 2}.items():
        frame[name] = rng.choice([f"{name} {k}" for k in range(count)], rows)
    if file.suffix == ".parquet":
        frame.to_parquet(file)
    elif file.suffix == ".xlsx":
        frame.to_excel(file, index=False)
    else:
        style = {"sep": ";", "decimal": ","} if file.stem == "european" else {}
        frame.to_csv(file, index=False, **style)


def measure(file: Path, rows: int) -> tuple[float, float, float]:
    """Seconds, and the peak of resident memory in MB before and after reading."""
    import openpyxl  # noqa: F401
    import pandas  # noqa: F401
    import pyarrow.parquet  # noqa: F401

    import fedepo.data.tables.assembly  # noqa: F401
    from fedepo.data.federate import federate
    from fedepo.data.tables.source import Table

    def peak() -> float:
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

    idle, start = peak(), time.perf_counter()
    data = federate(Table(path=str(file), label="outcome", client="hospital"), None, 0, "float32")
    seconds = time.perf_counter() - start
    assert (len(data.train.x) + len(data.test.x), data.train.x.shape[1]) == (rows, 28)
    return seconds, idle, peak()


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    sizes = parser.parse_args().rows
    print("| Format | Rows | File, MB | Seconds | Peak memory, MB | Of which imports, MB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        for form, name in FORMS.items():
            for rows in sizes:
                if form == "xlsx" and rows > MOST_XLSX_ROWS:
                    continue
                file = Path(folder) / name
                apart(write, file, rows)
                seconds, idle, peak = apart(measure, file, rows)
                size = file.stat().st_size / 1e6
                print(
                    f"| {form} | {rows:,} | {size:.1f} | {seconds:.2f} | {peak:.0f} | {idle:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
