"""Writes the files of a run that has ended, and reads them back."""

import dataclasses
import math
import platform
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from fedepo.engine.history import History
from fedepo.engine.result import Result
from fedepo.metrics.fairness import fairness
from fedepo.objectives.problem import Problem
from fedepo.runs.files import write_atomically, write_json
from fedepo.runs.formats import (
    DUALS,
    FORMAT,
    HISTORY,
    MODEL,
    PERSONAL,
    PREPROCESSING,
    SUMMARY,
    dual_trace,
    duals_in,
    stored_history,
    unreadable,
)
from fedepo.runs.scenario import RunConfig


def write_outputs(folder: Path, problem: Problem, config: RunConfig, result: Result) -> None:
    """The summary goes last, so a folder that has one has the rest."""
    write_atomically(folder / MODEL, _model_file(result))
    if result.personal_models:
        write_atomically(folder / PERSONAL, _personal_file(result, result.personal_models.values()))
    write_atomically(folder / HISTORY, _history_file(result.history))
    write_atomically(folder / DUALS, safetensors.numpy.save(dual_trace(result.history)))
    if problem.preprocessing is not None:
        write_json(folder / PREPROCESSING, problem.preprocessing)
    write_json(folder / SUMMARY, summary(problem, config, result))


def summary(problem: Problem, config: RunConfig, result: Result) -> dict[str, Any]:
    """The content of `summary.json`."""
    directions = {metric.name: metric.higher_is_better for metric in problem.clients.metrics}
    return {
        "format": FORMAT,
        "status": result.status,
        "message": result.message,
        "diagnoses": [dataclasses.asdict(diagnosis) for diagnosis in result.diagnoses],
        "algorithm": config.to_table(problem)["algorithm"]["name"],
        "rounds": result.rounds,
        "worst_weighted_loss": result.worst_weighted_loss,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "residuals": result.residuals,
        "metrics": described_metrics(problem),
        "fairness": fairness([client.metrics for client in result.clients], directions),
        "clients": [dataclasses.asdict(client) for client in result.clients],
        "fair_to": f"{problem.unit}s",
        "groups": result.groups and [dataclasses.asdict(group) for group in result.groups],
        "group_fairness": result.groups
        and fairness([group.metrics for group in result.groups], directions),
        "cells": result.cells,
        "generalization": result.generalization,
        "data": described_data(problem),
        "versions": versions(),
    }


def described_data(problem: Problem) -> dict[str, Any] | None:
    """The data in brief, with the notes on its groups too."""
    return None if problem.description is None else {**problem.description, "notes": problem.notes}


def described_metrics(problem: Problem) -> dict[str, Any]:
    """What a reader needs to know of the metrics, in their order."""
    metrics = problem.clients.metrics
    return {metric.name: {"higher_is_better": metric.higher_is_better} for metric in metrics}


def telling_bound(bound: float | None, loss: float | None) -> float | None:
    """The lower bound, unless it is further below the loss than the loss is large."""
    return bound if bound is not None and loss is not None and loss - bound <= abs(loss) else None


def read_history(folder: Path) -> History:
    """The history and the duals of a run's folder."""
    file = folder / HISTORY
    try:
        header, *lines = (line.split(",") for line in file.read_text("utf-8").splitlines())
        table = np.array([[float(cell or "nan") for cell in line] for line in lines])
        history = stored_history(table.reshape(len(lines), len(header)), header, {})
        file = folder / DUALS
        history.duals = duals_in(safetensors.numpy.load_file(file))
    except (OSError, ValueError, LookupError, safetensors.SafetensorError) as error:
        raise unreadable(file, error) from None
    return history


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


def _personal_file(result: Result, models: Iterable[Any]) -> bytes:
    """Each client's tensors behind its index, but for those that the global model has too."""
    if result.model is None:
        return safetensors.numpy.save({f"{index}.w": w for index, w in enumerate(models)})
    from safetensors.torch import save

    shared = result.model.state_dict()
    return save(
        {
            f"{index}.{name}": tensor.cpu().contiguous().clone()
            for index, model in enumerate(models)
            for name, tensor in model.state_dict().items()
            if not tensor.equal(shared[name])
        }
    )


def _history_file(history: History) -> str:
    lines = [",".join(history.columns)]
    for row in history:
        lines.append(",".join("" if math.isnan(x) else repr(x) for x in row.values()))
    return "\n".join(lines) + "\n"
