"""Fits a fair and a pooled model to examples/credit.csv, and scores both on rows held out."""

import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from rich import box
from rich.console import Console
from rich.table import Table

import fedepo

TABLE = Path(__file__).resolve().parents[1] / "examples" / "credit.csv"
SCENARIO = {
    "generalize": True,
    "dtype": "float64",
    "data": {"source": "table", "path": str(TABLE), "label": "Status", "client": "Job"},
}
SPLITS = 10
POOLED = {"shrinkage": "inf"}  # its L2 term is still cross-validated


def main() -> None:
    console = Console(highlight=False)
    console.print(
        "Who repays a loan? Each kind of job is a client; a fifth of the rows is for testing."
    )
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder) / "credit.toml"
        scenario.write_text(tomli_w.dumps(SCENARIO))
        with console.status("Fitting on Ray"):
            first = fedepo.run(scenario, overrides={"engine.actors": 1})
        console.print(f"\n{first.generalization['choice']}\n\n{first.generalization['verdict']}")
        with console.status(f"One split is noisy, so fitting {SPLITS}"):
            local = {"engine.backend": "local", "engine.threads": 1}
            pooled, fair = (
                [
                    fedepo.run(scenario, overrides=local | keys | {"seed": seed})
                    for seed in range(SPLITS)
                ]
                for keys in (POOLED, {})
            )

    table = Table("client", box=box.SIMPLE_HEAD, caption=f"Test rows, mean of {SPLITS} splits")
    for title in ("rows", "pooled loss", "fair loss", "pooled accuracy", "fair accuracy"):
        table.add_column(title, justify="right")
    for k, client in enumerate(first.clients):
        cells = [
            format(np.mean([getattr(run.clients[k], figure) for run in runs]), form)
            for figure, form in (("test_loss", ".3f"), ("test_accuracy", ".1%"))
            for runs in (pooled, fair)
        ]
        table.add_row(client.name, f"{client.train_size:,}", *cells)
    console.print(table)
    console.print("Next: .venv/bin/fedepo fit examples/credit.csv --label Status --client Job")


if __name__ == "__main__":
    main()
