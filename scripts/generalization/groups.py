"""Which method serves the worst group of Adult best on unseen rows? See docs/groups.md.

Each seed holds out 30 % of the training file of `adult-groups` for testing. A baseline is tuned for
the worst group's loss on a quarter of the other rows, and then fitted to all of them.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from fairlearn.reductions import BoundedGroupLoss, ExponentiatedGradient
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression

import fedepo
from fedepo.data.federate import federate
from fedepo.objectives.groups import group_labels
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load

#: Gives each row's probability of the second class.
Model = Callable[[np.ndarray], np.ndarray]

VALIDATION_SHARE = 0.25
INVERSE_PENALTIES = (0.03, 0.1, 0.3, 1, 3, 10)
STEP_SIZES = list(product((0.5, 1.5), (0.003, 0.03, 0.3)))
#: As shares of the pooled model's worst training loss.
BOUNDS = (0.95, 0.965, 0.98, 1)


class Rows(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    groups: np.ndarray


class Task:
    """One split, for the final fits or for tuning."""

    def __init__(self, seed: int, tuning: float = 0.0) -> None:
        scenario = load("adult-groups", {"seed": seed, "data.test_fraction": 0.3})
        data = federate(scenario.data, None, seed, scenario.dtype, tuning)
        self.train, self.held_out = (
            Rows(*data.splits[split][:2], group_labels(data.groups[split]))
            for split in ("train", "validation" if tuning else "test")
        )
        self.seed, self.problem = seed, build_problem(scenario, tuning)


class LogLoss:
    """In the form of fairlearn's losses, so that it bounds what the others minimise."""

    def eval(self, y: Any, chances: Any) -> np.ndarray:
        return -np.log(np.where(y, chances, 1 - chances))


class Bounded(BoundedGroupLoss):
    """The same weights of the rows, without the loop over them that takes most of a fit's time."""

    def signed_weights(self, lambda_vec: pd.Series | None = None) -> pd.Series:
        if lambda_vec is None:
            return pd.Series(1.0, index=self.tags.index)
        return self.tags["group_id"].map(lambda_vec / self.prob_attr)

    def default_objective(self) -> Any:
        objective = super().default_objective()
        objective.signed_weights = partial(Bounded.signed_weights, objective)
        return objective


class Logistic(BaseEstimator):
    """It predicts probabilities, since fairlearn takes the loss of `predict`."""

    def __init__(self, C: float) -> None:
        self.C = C

    def fit(self, x: np.ndarray, y: Any, sample_weight: Any = None) -> Self:
        weights = None if sample_weight is None else sample_weight / np.mean(sample_weight)
        self.model_ = LogisticRegression(C=self.C, solver="newton-cholesky")
        self.model_.fit(csr_array(x), y, weights)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.model_.predict_proba(x)[:, 1]


def scores(model: Model, rows: Rows) -> dict[str, float]:
    chances = model(rows.x)
    table = pd.DataFrame(
        {"loss": LogLoss().eval(rows.y, chances), "hit": (chances > 0.5) == rows.y}
    )
    by_group = table.groupby(rows.groups).mean()
    return {
        "worst loss": by_group["loss"].max(),
        "worst accuracy": by_group["hit"].min(),
        "loss": table["loss"].mean(),
        "accuracy": table["hit"].mean(),
    }


def federated(task: Task, algorithm: fedepo.Algorithm | None = None, **keys: Any) -> Model:
    overrides = {"seed": task.seed, "engine.backend": "local", "engine.threads": 1} | keys
    module = fedepo.run(task.problem, algorithm=algorithm, overrides=overrides).model
    return lambda x: module(torch.from_numpy(x)).softmax(1)[:, 1].detach().numpy()


def pooled(task: Task, C: float) -> Model:
    return Logistic(C).fit(task.train.x, task.train.y).predict


def fedminmax(task: Task, steps: tuple[float, float]) -> Model:
    return federated(task, fedepo.FedMinMax(*steps), generalize=False)


def bounded(task: Task, share: float, C: float) -> Model:
    """The mean probability of fairlearn's mixture, whose loss is below that of a draw from it."""
    bound = share * scores(pooled(task, C), task.train)["worst loss"]
    reduction = ExponentiatedGradient(Logistic(C), Bounded(LogLoss(), upper_bound=bound))
    reduction.fit(task.train.x, task.train.y, sensitive_features=task.train.groups)
    mixture = [(weight, reduction.predictors_[k]) for k, weight in reduction.weights_.items()]
    return lambda x: sum(weight * each.predict(x) for weight, each in mixture)


def methods(final: Task, tuning: Task) -> Iterator[tuple[str, Model, Any]]:
    """Each one's name, its model, and the setting that tuning chose."""

    def tuned(fit: Callable[[Task, Any], Model], grid: Sequence[Any]) -> tuple[Model, Any]:
        best = min(grid, key=lambda each: scores(fit(tuning, each), tuning.held_out)["worst loss"])
        return fit(final, best), best

    yield "fedepo, generalize", federated(final), None
    yield "fedepo, plain min-max", federated(final, generalize=False), None
    model, C = tuned(pooled, INVERSE_PENALTIES)
    yield "pooled", model, C
    yield "fedminmax", *tuned(fedminmax, STEP_SIZES)
    yield "fairlearn", *tuned(partial(bounded, C=C), BOUNDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=5)
    records = {}
    for seed in range(parser.parse_args().splits):
        final, tuning = Task(seed), Task(seed, VALIDATION_SHARE)
        start = time.process_time()
        for name, model, setting in methods(final, tuning):
            figures = scores(model, final.held_out) | {"seconds": time.process_time() - start}
            print(seed, name, setting, *(f"{each:.4f}" for each in figures.values()), flush=True)
            records[name, seed], start = figures, time.process_time()
    table = pd.DataFrame(records).T
    excess = table["worst loss"].unstack(0).sub(table["worst loss"]["pooled"], axis=0)
    summary = table.groupby(level=0, sort=False).mean()
    summary = summary.assign(**{"worst loss - pooled": excess.mean(), "its error": excess.sem()})
    print(summary.round(4).to_string())


if __name__ == "__main__":
    main()
