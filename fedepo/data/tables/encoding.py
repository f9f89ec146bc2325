"""Standardises numbers and turns categories into indicators, as fitted to the training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fedepo.arrays import Array, Floats, Indices
from fedepo.data.base import Encoded, Impute
from fedepo.data.limits import room_for
from fedepo.errors import InputError, listing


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

    def encode(self, train: Indices, held_out: Indices, dtype: str, impute: Impute) -> Encoded:
        impute = impute if self.impute_categories else None
        fitted = [_fit(name, column, train, impute) for name, column in self.values.items()]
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
            *_note("missing numbers imputed with the training mean", imputed),
            *_note("missing or new categories imputed from the training rows", filled),
            *_note("missing categories imputed as all zeros", absent),
            *_note("categories that no training row has, encoded as all zeros", unseen),
        ]


def _fit(name: str, column: Floats | Names, train: Indices, impute: Impute) -> dict[str, Any]:
    if isinstance(column, Names):
        codes = column.codes[train]
        seen, counts = np.unique(codes[codes >= 0], return_counts=True)
        fitted: dict[str, Any] = {"name": name, "categories": [column.names[k] for k in seen]}
        if impute and len(seen):
            weights = counts if impute == "mean" else np.arange(len(seen)) == counts.argmax()
            fitted |= {"fill": (weights / weights.sum()).tolist(), "blanks": bool(codes.min() < 0)}
        return fitted
    numbers = column[train]
    numbers = numbers[~np.isnan(numbers)]
    # Rounding gives a constant such as 0.1 a tiny deviation, which would blow it up.
    if not len(numbers) or numbers.min() == numbers.max():
        return {"name": name, "mean": float(numbers[0]) if len(numbers) else 0.0, "deviation": 0.0}
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = float(numbers.mean()), float(numbers.std())
    if not np.isfinite(deviation):
        raise _too_large(name, numbers)
    return {"name": name, "mean": mean, "deviation": deviation}


def _too_large(name: str, numbers: Floats) -> InputError:
    return InputError(
        f'column "{name}" holds {numbers[np.argmax(np.abs(numbers))]:g}, which is too large '
        "to standardise. Rescale the column, or add that value to data.missing."
    )


def _note(what: str, counts: Mapping[str, int]) -> list[str]:
    names = [name for name, count in counts.items() if count]
    return [f"{what}: {sum(counts.values()):,} (in {listing(names)})."] if names else []
