"""Writes the files of a run that has ended, and reads them back."""

import dataclasses
import json
import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from fedepo.arrays import Array, Floats
from fedepo.engine.history import COLUMNS, History
from fedepo.engine.result import Result
from fedepo.errors import InputError
from fedepo.runs.checkpoint import FORMAT
from fedepo.runs.fairness import fairness
from fedepo.runs.files import write_atomically, write_json
from fedepo.runs.problem import Problem

SUMMARY = "summary.json"
HISTORY = "history.csv"
MODEL = "model.safetensors"
DUALS = "duals.safetensors"
PREPROCESSING = "preprocessing.json"


def write_outputs(folder: Path, problem: Problem, result: Result) -> None:
    """The summary goes last, so a folder that has one has the rest."""
    write_atomically(folder / MODEL, _model_file(result))
    write_atomically(folder / HISTORY, _history_file(result.history))
    trace = dual_trace(result.history, len(result.dual))
    write_atomically(folder / DUALS, safetensors.numpy.save(trace))
    if problem.data is not None and problem.data.preprocessing is not None:
        write_json(folder / PREPROCESSING, problem.data.preprocessing)
    write_json(folder / SUMMARY, summary(problem, result))


def summary(problem: Problem, result: Result) -> dict[str, Any]:
    """The content of `summary.json`."""
    return {
        "format": FORMAT,
        "status": result.status,
        "message": result.message,
        "algorithm": problem.scenario.to_table()["algorithm"]["name"],
        "rounds": result.rounds,
        "worst_weighted_loss": result.worst_weighted_loss,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "residuals": result.residuals,
        "fairness": fairness(result.clients),
        "clients": [dataclasses.asdict(client) for client in result.clients],
        "data": problem.description(),
        "versions": versions(),
    }


def dual_trace(history: History, clients: int) -> dict[str, Array]:
    """The recorded duals as arrays, for a safetensors file."""
    duals = history.duals
    return {
        "rounds": np.array(list(duals), dtype=np.int64),
        "duals": np.array(list(duals.values())).reshape(len(duals), clients),
    }


def duals_in(trace: Mapping[str, Array]) -> dict[int, Floats]:
    """The inverse of `dual_trace`."""
    return dict(zip(trace["rounds"].tolist(), trace["duals"], strict=True))


def telling_bound(bound: float | None, loss: float | None) -> float | None:
    """The lower bound, unless it is further below the loss than the loss is large."""
    return bound if bound is not None and loss is not None and loss - bound <= abs(loss) else None


def read_json(file: Path) -> Any:
    try:
        return json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise _unreadable(file, error) from None


def read_versioned(file: Path) -> dict[str, Any]:
    """A JSON file of ours that states its format."""
    content = read_json(file)
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{file} was not written by fedepo. Choose another folder.")
    if content["format"] > FORMAT:
        raise InputError(f"{file} is from a newer fedepo. Upgrade to open it.")
    return content


def read_history(folder: Path) -> History:
    """The history and the duals of a run's folder."""
    file = folder / HISTORY
    try:
        header, *lines = (line.split(",") for line in file.read_text("utf-8").splitlines())
        wanted = [header.index(column) for column in COLUMNS]
        rows = [[float(line[index] or "nan") for index in wanted] for line in lines]
        file = folder / DUALS
        duals = duals_in(safetensors.numpy.load_file(file))
    except (OSError, ValueError, LookupError, safetensors.SafetensorError) as error:
        raise _unreadable(file, error) from None
    return History(np.array(rows).reshape(-1, len(COLUMNS)), duals)


def _unreadable(file: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{file} cannot be read ({cause}). Restore it, or run again.")


@cache
def versions() -> dict[str, str]:
    """Of Python and the packages that decide a result."""
    packages = ("fedepo", "numpy", "torch", "ray")
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def _model_file(result: Result) -> bytes:
    if result.model is None:
        return safetensors.numpy.save({"w": result.w})
    from safetensors.torch import save

    # Copies, since safetensors refuses tied parameters that share memory.
    state = result.model.state_dict()
    return save({name: tensor.cpu().contiguous().clone() for name, tensor in state.items()})


def _history_file(history: History) -> str:
    lines = [",".join(history.columns)]
    for row in history:
        lines.append(",".join("" if math.isnan(x) else repr(x) for x in row.values()))
    return "\n".join(lines) + "\n"
