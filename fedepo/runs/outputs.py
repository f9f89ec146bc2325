"""Writes the files of a run that has ended."""

import dataclasses
import math
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from fedepo.engine.history import History
from fedepo.engine.result import Result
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
    duals = result.history.duals
    trace = {
        "rounds": np.array(list(duals), dtype=np.int64),
        "duals": np.array(list(duals.values())).reshape(len(duals), len(result.dual)),
    }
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
        "versions": _versions(),
    }


@cache
def _versions() -> dict[str, str]:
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
