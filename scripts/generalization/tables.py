"""Is the fair model better for the worst clients on unseen rows? See docs/generalization.md.

Each client's rows are split in half. A default FairClassifier or FairRegressor, and a pooled
scikit-learn model with a cross-validated L2 term, are fitted to one half and scored on the other.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from recipes import FIRST, SECOND, build
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.preprocessing import StandardScaler

import fedepo
from fedepo.data.uci import Heart


def heart() -> pd.DataFrame:
    pool = Heart().read(np.random.default_rng(0))
    clients, labels = np.array(pool.clients)[pool.owners], np.where(pool.labels, "yes", "no")
    return pd.DataFrame(dict(pool.features.values)).assign(client=clients, label=labels)


def losses(model: Any, x: np.ndarray, y: np.ndarray, clients: np.ndarray) -> tuple[float, float]:
    """Of the worst tenth of the clients, and of all rows."""

    def loss(rows: Any) -> float:
        if hasattr(model, "classes_"):
            return log_loss(y[rows], model.predict_proba(x[rows]), labels=model.classes_)
        return mean_squared_error(y[rows], model.predict(x[rows]))

    by_client = sorted(loss(clients == name) for name in np.unique(clients))
    return float(np.mean(by_client[-math.ceil(len(by_client) / 10) :])), loss(slice(None))


def trials(table: pd.DataFrame, seeds: range) -> Iterator[list[tuple[float, float, float]]]:
    """For each split, the two losses and the seconds of the fair and of the pooled model."""
    clients, y = table["client"].to_numpy(str), table["label"].to_numpy()
    x = pd.get_dummies(table.drop(columns=["client", "label"]), drop_first=True).to_numpy(float)
    for seed in seeds:
        splitter = StratifiedShuffleSplit(1, test_size=0.5, random_state=seed)
        train, test = next(splitter.split(x, clients))
        z = StandardScaler().fit(x[train]).transform(x)
        if y.dtype.kind in "if":
            fair, pooled = fedepo.FairRegressor(), RidgeCV(np.logspace(-2, 4, 13))
        else:
            grid = np.logspace(-3, 2, 11)
            pooled = LogisticRegressionCV(Cs=grid, scoring="neg_log_loss", max_iter=1000)
            fair = fedepo.FairClassifier()
        figures = []
        for model, more in ((fair, {"clients": clients[train]}), (pooled, {})):
            start = time.perf_counter()
            model.fit(z[train], y[train], **more)
            seconds = time.perf_counter() - start
            figures.append((*losses(model, z[test], y[test], clients[test]), seconds))
        yield figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["first", "second", "heart"])
    parser.add_argument("--splits", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    recipes = {"first": FIRST, "second": SECOND}.get(given.suite)
    tables = (
        {name: build(each) for name, each in recipes.items()} if recipes else {"heart": heart()}
    )
    seeds = range(given.first_seed, given.first_seed + given.splits)
    next(trials(next(iter(tables.values())), seeds))  # so that no import is timed

    print("| Table | Clients | Rows | Worst clients, % | All rows, % |\n| --- |" + " ---: |" * 4)
    changes, seconds = [], []
    for name, table in tables.items():
        fair, pooled = np.mean(list(trials(table, seeds)), axis=0)
        changes.append(100 * (fair[:2] / pooled[:2] - 1))
        seconds += [(fair[2], pooled[2])] if table["label"].dtype.kind not in "if" else []
        sizes = f"{table['client'].nunique()} | {len(table):,}"
        print(f"| {name} | {sizes} | {changes[-1][0]:+.1f} | {changes[-1][1]:+.1f} |", flush=True)
    for word, summary in (("Mean", np.mean), ("Median", np.median), ("Largest", np.max)):
        print("| **{}** | | | {:+.1f} | {:+.1f} |".format(word, *summary(changes, axis=0)))
    ours, theirs = np.mean(seconds, axis=0)
    print(f"\nA fit: FairClassifier {ours:.2f} s, {ours / theirs:.1f} times LogisticRegressionCV.")


if __name__ == "__main__":
    main()
