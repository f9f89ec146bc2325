"""Finds a feature that is the label again: a copy, or a recoding.

It looks at a sample of the training rows in each process that has loaded them.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.engine.diagnoses.base import Evidence
from fedepo.errors import listing
from fedepo.metrics.builtin import ACCURACY
from fedepo.objectives.clients import Clients
from fedepo.objectives.parts import Part, Parts
from fedepo.objectives.problem import Problem

_MOST_ROWS, _FEWEST_ROWS, _MOST_CELLS = 2000, 200, 500_000
#: A label with more values than this is an amount, if it is not known to be a class.
_FEW_VALUES = 20
#: The share of rows in which a copy may differ, as by typing errors.
_SLIPS = 0.02


def feature_repeats_label(evidence: Evidence) -> str | None:
    problem = evidence.problem
    names, found = _column_names(problem), problem.repeating_label
    if found is None:
        classes = any(x.columns == "class" for x in evidence.pooled.values())
        found = _repeating(problem.clients, names, classes)
    if not found:
        return None
    where = (
        f"column {listing(found)}" if names else f"input column {', '.join(found[:10])} (from 0)"
    )
    how = "Put it in data.ignore" if problem.settings["data"]["source"] == "table" else "Drop it"
    return (
        f"The label is repeated in the {where}, as a copy or a recoding, so the figures flatter "
        f"the model. {how}, unless it is known before the label is."
    )


def found_on_actors(problem: Problem, parts: Parts) -> list[str]:
    """The features that repeat the label in parts which together hold most of the rows."""
    classes = any(metric.name == ACCURACY.name for metric in problem.clients.metrics)
    votes: Counter[str] = Counter()
    for found, rows in parts.ask(_in_part, _column_names(problem), classes):
        votes.update(dict.fromkeys(found, rows))
    return [name for name, rows in votes.items() if 2 * rows > problem.clients.sizes.sum()]


def _in_part(part: Part, names: Sequence[str], classes: bool) -> tuple[Sequence[str], int]:
    clients = part.state.clients
    return _repeating(clients, names, classes), int(clients.sizes.sum())


def _column_names(problem: Problem) -> list[str]:
    """For each input, if they come from a table."""
    return [
        column["name"]
        for column in (problem.preprocessing or {}).get("columns", ())
        for _ in column.get("categories", [None])
    ]


def _repeating(clients: Clients, names: Sequence[str], classes: bool) -> Sequence[str]:
    if (table := clients.table()) is None:
        return []
    inputs, labels = table
    width = sum(each.shape[1] for each in inputs)
    features = np.array(names or range(width), dtype=str)
    if len(set(features)) < 2:  # a lone feature is meant to give the label
        return []
    values, codes = np.unique(labels, return_inverse=True)
    size = int(np.clip(_MOST_CELLS // width, _FEWEST_ROWS, _MOST_ROWS))
    classes = classes or len(values) <= _FEW_VALUES
    rows = _sample(codes if classes else np.zeros_like(codes), size)
    x = np.hstack([each[rows] for each in inputs], dtype=np.float64)
    with np.errstate(all="ignore"):
        found = _coding(x, codes[rows], features) if classes else []
        return found or features[_monotone(x, labels[rows].astype(np.float64))].tolist()


def _sample(strata: Indices, size: int) -> Indices:
    """Rows at random, with as many of each stratum as it has, up to an equal share."""
    order = np.random.default_rng(0).permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    places = np.arange(len(order)) - np.searchsorted(strata[order], strata[order])
    return order[np.argsort(places, kind="stable")[:size]]


def _coding(x: Floats, codes: Indices, features: Array) -> Sequence[str]:
    """The features in which each class has a value of its own."""
    counts = np.bincount(codes)
    classes = np.flatnonzero(counts >= 3)
    # The rows must have so many orders that no column matches their labels by chance.
    orders = math.lgamma(counts[classes].sum() + 1) - sum(map(math.lgamma, counts[classes] + 1))
    if orders < math.log(x.shape[1]) + 10:
        return []
    #: By class and column, the share of the class's rows that have a value which others have not.
    marked = np.zeros((len(classes), x.shape[1]))
    for row, code in zip(marked, classes, strict=True):
        own = x[codes == code]
        usual = np.partition(own, len(own) // 2, axis=0)[len(own) // 2]
        inside, anywhere = (own == usual).sum(0), (x == usual).sum(0)
        row[:] = inside / len(own) * (inside >= (1 - _SLIPS) * anywhere)

    def repeats(columns: Array) -> bool:
        best = marked[:, columns].max(1)  # blanks may hide part of each class
        return bool(best.min() > 0.5 or (len(classes) == 2 and best.max() >= 1 - _SLIPS))

    suspects = dict.fromkeys(features[marked.max(0) > 0.5].tolist())
    if alone := [name for name in suspects if repeats(features == name)]:
        return alone
    indicators = marked >= 1 - _SLIPS  # one for each class, as `get_dummies` makes them
    whole = indicators.any(1).all()
    return list(dict.fromkeys(features[indicators.any(0)].tolist())) if whole else []


def _monotone(x: Floats, labels: Floats) -> list[int]:
    """The columns that only rise, or only fall, with the label: in another unit, or rounded."""
    order = np.argsort(labels, kind="stable")
    x, labels = x[order], labels[order]
    places = np.linspace(-1, 1, len(x))
    correlations = places @ x / (len(x) * places.std() * x.std(0))
    found = []
    for column in np.flatnonzero(np.abs(correlations) > 0.2).tolist():
        known = np.flatnonzero(x[:, column] != 0)  # a blank has been given the mean, which is 0
        steps = np.diff(x[known, column])
        tied = np.diff(labels[known]) == 0
        fewer, more = sorted([np.sum(steps[~tied] > 0), np.sum(steps[~tied] < 0)])
        if more >= _FEW_VALUES and fewer <= _SLIPS * more:
            found.append(column)
    return found
