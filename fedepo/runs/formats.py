"""What is stored by name, and how a reader fills in what an older writer did not know.

Format 1 holds histories by position, and a client's figures as four fixed fields. Format 2 names
the history's columns, and adds each client's `metrics` with their directions, `generalization` and
`diagnoses`.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedepo.arrays import Array, Floats
from fedepo.engine.history import COLUMNS, WHOLE_NUMBERS, History
from fedepo.engine.records import ClientResult
from fedepo.errors import InputError
from fedepo.metrics.base import LOSS
from fedepo.splits import TEST, TRAIN

FORMAT = 2

SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
HISTORY = "history.csv"
MODEL = "model.safetensors"
PERSONAL = "personal.safetensors"
DUALS = "duals.safetensors"
PREPROCESSING = "preprocessing.json"
SELECTION = "selection"
STUDY = "study.json"
TRIALS = "trials"

_FORMAT_1_COLUMNS = (
    *("round", "seconds", "worst_weighted_loss", "mean_loss", "lower_bound"),
    *("exact", "clients", "gradient_steps", "bytes"),
)
#: The keys of `summary.json` and `study.json` that an older writer left out.
_ADDED_KEYS = {
    "first_format": 1,
    "precondition": False,
    "fair_to": "clients",
    "groups": None,
    "group_fairness": None,
    "cells": None,
    "metrics": {"accuracy": {"higher_is_better": True}},
    "generalization": None,
    "diagnoses": (),
}


def stored_history(
    table: Floats, columns: Sequence[str] | None, duals: dict[int, Floats]
) -> History:
    """A column that the writer did not have is NaN, or 0 if it counts something."""
    stored = dict(zip(columns or _FORMAT_1_COLUMNS, table.T, strict=True))
    if lost := [name for name in _FORMAT_1_COLUMNS if name not in stored]:
        raise ValueError(f'the column "{lost[0]}" is missing')
    filled = [
        stored.get(name, np.full(len(table), 0.0 if name in WHOLE_NUMBERS else np.nan))
        for name in COLUMNS
    ]
    return History(np.column_stack(filled), duals)


def stored_client(record: Mapping[str, Any]) -> ClientResult:
    """A field that the writer did not have takes its default."""
    client = ClientResult(**record)
    if "metrics" in record:
        return client
    splits = {
        split: {name: record[f"{split}_{name}"] for name in (LOSS, "accuracy")}
        for split in (TRAIN, TEST)
        if record[f"{split}_{LOSS}"] is not None
    }
    return dataclasses.replace(client, metrics=splits)


def directions_in(content: Mapping[str, Any]) -> dict[str, bool]:
    """Whether higher is better, for each metric of a summary or a study."""
    return {name: each["higher_is_better"] for name, each in content["metrics"].items()}


def unit_in(content: Mapping[str, Any]) -> str:
    """Whose losses a summary's or a study's runs took the worst of: "client" or "group"."""
    return str(content.get("fair_to", "clients")).removesuffix("s")


def units_in(content: Mapping[str, Any]) -> list[str]:
    """Those that have figures there, starting with `unit_in`."""
    others = ["client", "group"] if content.get("groups") else ["client"]
    return list(dict.fromkeys([unit_in(content), *others]))


def dual_trace(history: History) -> dict[str, Array]:
    """The recorded duals as arrays, for a safetensors file."""
    duals = history.duals
    return {
        "rounds": np.array(list(duals), dtype=np.int64),
        "duals": np.array(list(duals.values())) if duals else np.empty((0, 0)),
    }


def duals_in(trace: Mapping[str, Array]) -> dict[int, Floats]:
    """The inverse of `dual_trace`."""
    return dict(zip(trace["rounds"].tolist(), trace["duals"], strict=True))


def read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise unreadable(file, error) from None


def read_versioned(file: Path) -> dict[str, Any]:
    """A summary or a study, of any format up to today's."""
    content = read_json(file)
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{file} was not written by fedepo. Choose another folder.")
    if content["format"] > FORMAT:
        raise InputError(f"{file} is from a newer fedepo. Upgrade to open it.")
    return _ADDED_KEYS | content


def unreadable(file: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{file} cannot be read ({cause}). Restore it, or run again.")
