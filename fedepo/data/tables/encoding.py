"""Standardises numbers and turns categories into indicators, as fitted to the training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.data.base import Encoded, Impute
from fedepo.data.limits import room_for
from fedepo.errors import InputError, listing
from fedepo.peers import ALONE, Peers


class Names(NamedTuple):
    """A column of text. Each row has an index into `names`, or -1 if its cell is missing."""

    codes: Indices
    names: Sequence[str]

    def text(self) -> Array:
        """Each row's name. That of a missing cell is empty."""
        return np.array([*self.names, ""], dtype=object)[self.codes]


@dataclass(frozen=True)
class Columns:
    """Named features. A missing number is NaN."""

    values: Mapping[str, Floats | Names]
    #: The settings with which to read new rows, saved beside what is fitted.
    reading: Mapping[str, Any] = field(default_factory=dict)
    impute_categories: bool = True
    #: Who has the other clients' rows, and the client of each of these.
    peers: Peers = ALONE
    owners: Indices | None = None

    def encode(self, train: Indices, held_out: Indices, dtype: str, impute: Impute) -> Encoded:
        impute = impute if self.impute_categories else None
        owners = None if self.owners is None else self.owners[train]
        fitted = self.peers.map(
            lambda name, peers: _fit(name, self.values[name], train, owners, impute, peers),
            list(self.values),
        )
        inputs, notes = self.apply(fitted, np.concatenate([train, held_out]), dtype)
        saved = {"kind": "table", "columns": fitted, "reading": dict(self.reading)}
        return Encoded(inputs[: len(train)], inputs[len(train) :], saved, notes)

    def apply(
        self, fitted: Sequence[Mapping[str, Any]], rows: Indices, dtype: str
    ) -> tuple[Array, list[str]]:
        """The inputs for some rows, and notes on the cells that gave none."""
        widths = [len(each["categories"]) if "categories" in each else 1 for each in fitted]
        way_out = "Use fewer rows or features."
        if max(widths) > 1:
            widest = fitted[int(np.argmax(widths))]["name"]
            way_out = f'"{widest}" alone has {max(widths):,} categories: put it in data.ignore.'
        room_for(len(rows) * sum(widths), dtype, "the encoded table", way_out)
        inputs = np.zeros((len(rows), sum(widths)), dtype)
        imputed, filled, absent, unseen = {}, {}, {}, {}
        for each, start in zip(fitted, np.cumsum([0, *widths]), strict=False):
            name, column = each["name"], self.values[each["name"]]
            if isinstance(column, Names):
                places = {category: place for place, category in enumerate(each["categories"])}
                codes = column.codes[rows]
                found = np.array([*(places.get(text, -1) for text in column.names), -1])[codes]
                known = np.flatnonzero(found >= 0)
                inputs[known, start + found[known]] = 1
                unknown = found < 0
                if "fill" in each:
                    # Where training rows have blanks, the model has learnt what all zeros means.
                    fill = unknown & (codes >= 0) if each["blanks"] else unknown
                    inputs[fill, start : start + len(places)] = each["fill"]
                    filled[name], unknown = int(fill.sum()), unknown & ~fill
                absent[name] = int(np.sum(unknown & (codes < 0)))
                unseen[name] = int(unknown.sum()) - absent[name]
            else:
                numbers = column[rows]
                missing = np.isnan(numbers)
                imputed[name] = int(missing.sum())
                if each["deviation"]:
                    with np.errstate(over="ignore"):
                        standard = (numbers - each["mean"]) / each["deviation"]
                        inputs[:, start] = np.where(missing, 0, standard)
                    if np.isinf(inputs[:, start]).any():
                        raise _too_large(name, numbers[~missing])
        return inputs, [
            *self._note("missing numbers imputed with the training mean", imputed),
            *self._note("missing or new categories imputed from the training rows", filled),
            *self._note("missing categories imputed as all zeros", absent),
            *self._note("categories that no training row has, encoded as all zeros", unseen),
        ]

    def _note(self, what: str, own: Mapping[str, int]) -> list[str]:
        counts = self.peers.sum(np.array(list(own.values()), np.int64))
        names = list(compress(own, counts))
        return [f"{what}: {counts.sum():,} (in {listing(names)})."] if names else []


def _fit(
    name: str,
    column: Floats | Names,
    train: Indices,
    owners: Indices | None,
    impute: Impute,
    peers: Peers,
) -> dict[str, Any]:
    """`owners` has the client of each of the `train` rows."""
    if isinstance(column, Names):
        cells = peers.sum(np.bincount(column.codes[train] + 1, minlength=len(column.names) + 1))
        seen = np.flatnonzero(cells[1:]).tolist()
        counts = cells[1:][seen]
        fitted: dict[str, Any] = {"name": name, "categories": [column.names[k] for k in seen]}
        if impute and len(seen):
            weights = counts if impute == "mean" else np.arange(len(seen)) == counts.argmax()
            fitted |= {"fill": (weights / weights.sum()).tolist(), "blanks": bool(cells[0])}
        return fitted
    numbers = column[train]
    numbers = numbers[known := ~np.isnan(numbers)]
    ends = peers.joined([numbers.min(), numbers.max()] if len(numbers) else [])
    # Rounding gives a constant such as 0.1 a tiny deviation, which would blow it up.
    if not ends or min(ends) == max(ends):
        return {"name": name, "mean": float(ends[0]) if ends else 0.0, "deviation": 0.0}
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = peers.moments(numbers, None if owners is None else owners[known])
    if not np.isfinite(deviation):
        raise _too_large(name, np.array(ends))
    return {"name": name, "mean": mean, "deviation": deviation}


def _too_large(name: str, numbers: Floats) -> InputError:
    return InputError(
        f'column "{name}" holds {numbers[np.argmax(np.abs(numbers))]:g}, which is too large '
        "to standardise. Rescale the column, or add that value to data.missing."
    )
