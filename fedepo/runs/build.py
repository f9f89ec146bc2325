"""Builds the problem that a scenario describes."""

import dataclasses
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedepo.arrays import digest
from fedepo.data.base import Impute, Source, Task, UserFiles
from fedepo.data.federate import FederatedData, federate, federate_pool
from fedepo.data.tables.source import Table
from fedepo.engine.hosts import head_start, open_hosts
from fedepo.errors import InputError
from fedepo.objectives.anchors import AnchorFamily
from fedepo.objectives.clients import Unloaded
from fedepo.objectives.functions import FunctionClients
from fedepo.objectives.groups import Groups, group_labels
from fedepo.objectives.models import Auto, Factory, Linear, Logistic, Model
from fedepo.objectives.parts import Part, Parts
from fedepo.objectives.problem import Problem
from fedepo.randomness import Purpose, stream
from fedepo.runs.client_files import files_by_client, read_in_parts, sizes_of
from fedepo.runs.inherited import began_on_actors
from fedepo.runs.scenario import RunConfig, Scenario
from fedepo.splits import TRAIN, VALIDATION

if TYPE_CHECKING:
    from torch import nn

    from fedepo.objectives.neural.clients import TorchClients
    from fedepo.objectives.neural.deferred import Findings

#: What a label of numbers means to a kind of model, unless `data.task` says otherwise.
_TASKS: dict[str, Task] = {Linear.name: "regression", Logistic.name: "classification"}


@contextmanager
def open_problem(scenario: Scenario, resumed: Path | None) -> Iterator[Problem]:
    """The problem for one run inside. Where they can, that run's actors have read its rows."""
    table = scenario.data
    if not isinstance(table, Table):
        with head_start(scenario.engine, torch=not isinstance(table, AnchorFamily)):
            yield build_problem(scenario)
        return
    choices = table.read_on_actors, began_on_actors(resumed), scenario.engine.backend == "ray"
    files = files_by_client(table) if next(x for x in choices if x is not None) else {}
    if table.read_on_actors and not files:
        raise InputError(
            "data.read_on_actors needs one file per client: a folder, a pattern or a list in "
            "data.path, and no data.client."
        )

    def build(parts: Parts) -> Problem:
        encode = partial(federate_pool, *_arguments(scenario, 0.0))
        return _problem(scenario, read_in_parts(parts, list(files), table, encode), parts)

    with head_start(scenario.engine, torch=True), open_hosts(scenario.engine) as hosts:
        outline = Unloaded(list(files), sizes_of(files))
        yield hosts.load(build, files, outline) if files else build_problem(scenario)


@contextmanager
def open_given(problem: Problem, config: RunConfig, resumed: Path | None) -> Iterator[Problem]:
    """The same for a problem from Python, whose callables are called."""
    torch = problem.clients.has_rows or problem.load is not None
    with head_start(config.engine, torch), open_hosts(config.engine) as hosts:
        yield problem.loaded(None if began_on_actors(resumed) is False else hosts, config.plan.seed)


def build_problem(scenario: Scenario, tuning: float = 0.0) -> Problem:
    """Load the data in this process, and build the model. For `tuning`, see `federate`."""
    seed, source = scenario.plan.seed, scenario.data
    if isinstance(source, AnchorFamily):
        objectives, w0 = source.draw(stream(seed, Purpose.DATA))
        names = [f"client-{client}" for client in range(len(objectives))]
        functions = FunctionClients(objectives, names, dtype=scenario.dtype)
        return Problem(clients=functions, w0=w0, settings=scenario.settings()).updated(
            **scenario.keys
        )

    return _problem(scenario, federate(*_arguments(scenario, tuning)), None)


def _arguments(scenario: Scenario, tuning: float) -> tuple[Any, ...]:
    """Those of `federate`."""
    assert scenario.model is not None
    task = _TASKS.get(scenario.model.name)
    impute: Impute = "mean" if isinstance(scenario.model, Linear) else "mode"
    seed = scenario.plan.seed
    return scenario.data, scenario.partition, seed, scenario.dtype, tuning, task, impute


def _problem(scenario: Scenario, data: FederatedData, parts: Parts | None) -> Problem:
    """With `parts`, those have the rows, and `data` has none."""
    from fedepo.objectives.neural.deferred import Findings, gathered
    from fedepo.objectives.neural.model.flat import vector_of

    seed, source = scenario.plan.seed, scenario.data
    assert scenario.model is not None
    assert isinstance(source, Source)
    centered = False
    if isinstance(source, UserFiles):
        centered = source.center_label
        task: Task = "regression" if data.classes is None else "classification"
        source = dataclasses.replace(source, task=task)
    if isinstance(source, Table):
        source = dataclasses.replace(source, read_on_actors=True if parts else None)
    model = _resolved(scenario.model, data)
    filled = dataclasses.replace(
        scenario,
        data=dataclasses.replace(source, test_fraction=data.test_fraction),
        partition=data.partition,
        model=model,
    )
    module = _module(model, data, scenario.dtype, seed)
    center = _center(module, *data.label_moments) if centered and data.label_moments else 0.0
    if parts is None:
        clients = _clients(data, module, model, center)
    else:
        found = Findings.merged(parts.ask(_hold, module, model, center))
        clients = gathered(parts, data.names, module, model.l2, found, seed)
    clients.center = center
    return Problem(
        clients=clients,
        w0=vector_of(module),
        settings=filled.settings(),
        l2=model.l2 if scenario.l2_given else None,
        description=_description(data),
        preprocessing=data.preprocessing,
    ).updated(**{"fair_to": None, **scenario.keys})


def _description(data: FederatedData) -> dict[str, Any]:
    counts = data.label_counts
    return {
        "sample_shape": list(data.train.x.shape[1:]),
        "classes": data.classes and list(data.classes),
        "notes": list(data.notes),
        "test_sizes": np.diff(data.test.offsets).tolist(),
        "validation_sizes": np.diff(data.splits[VALIDATION].offsets).tolist()
        if VALIDATION in data.splits
        else [0] * len(data.names),
        "label_counts": None if counts is None else counts.tolist(),
    }


def _resolved(model: Model, data: FederatedData) -> Model:
    if isinstance(model, Auto):
        return (Linear if data.classes is None else Logistic)(model.l2)
    if isinstance(model, Logistic) and data.classes is None:
        raise InputError(
            'model.kind "logistic" needs classes, but data.task is "regression". Use "linear".'
        )
    return model


def _module(model: Model, data: FederatedData, dtype: str, seed: int) -> "nn.Module":
    import torch

    from fedepo.objectives.neural.batches.store import ArrayRows
    from fedepo.objectives.neural.build import fill_lazy_layers

    x, y, _ = data.train
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(stream(seed, Purpose.MODEL).integers(2**63)))
        module = model.build(x.shape[1:], _outputs(data))
    module.to(getattr(torch, dtype))
    if isinstance(model, Factory):
        blank = np.zeros((1, *_shape(model, data)), x.dtype), np.zeros(1, y.dtype), np.arange(2)
        fill_lazy_layers(module, ArrayRows(*blank), data.names, seed)
    return module


def _outputs(data: FederatedData) -> int:
    return 1 if data.classes is None else len(data.classes)


def _shape(model: Model, data: FederatedData) -> tuple[int, ...]:
    """That of a sample, as the model is given it."""
    shape = data.train.x.shape[1:]
    return (int(np.prod(shape)),) if model.flat else shape


def _center(module: "nn.Module", mean: float, deviation: float) -> float:
    from fedepo.objectives.neural.centered import intercept

    if intercept(module) is not None:
        return mean
    if abs(mean) > deviation:
        warnings.warn(
            "the label is not centered, since the model is not an nn.Sequential that ends in "
            f"an nn.Linear with a bias. Add its mean, {mean:.6g}, in the model, and set "
            "data.center_label = false.",
            stacklevel=2,
        )
    return 0.0


def _clients(
    data: FederatedData, module: "nn.Module", model: Model, center: float
) -> "TorchClients":
    from fedepo.objectives.neural.batches.store import ArrayRows
    from fedepo.objectives.neural.build import check_outputs
    from fedepo.objectives.neural.clients import TorchClients
    from fedepo.objectives.neural.losses.base import CROSS_ENTROPY, SQUARED_ERROR

    rows = {
        split: ArrayRows(x.reshape(len(x), *_shape(model, data)), y - center if center else y, at)
        for split, (x, y, at) in data.splits.items()
    }
    if isinstance(model, Factory):
        check_outputs(module, _outputs(data), rows[TRAIN], data.names)
    criterion = SQUARED_ERROR if data.classes is None else CROSS_ENTROPY
    clients = TorchClients.of(module, criterion, model.l2, data.names, rows)
    if data.groups:
        labels = {split: group_labels(columns) for split, columns in data.groups.items()}
        clients.groups = Groups.of(labels, clients.sizes)
    return clients


def _hold(part: Part, module: "nn.Module", model: Model, center: float) -> "Findings":
    """Make clients of the `FederatedData` that a part has read."""
    from fedepo.objectives.neural.deferred import Findings, HeldRows

    data: FederatedData = part.state
    clients = _clients(data, module, model, center)
    digests = {
        split: [digest([x[start:end], y[start:end]]) for start, end in pairwise(offsets)]
        for split, (x, y, offsets) in data.splits.items()
    }
    part.state = HeldRows.of(clients, digests)
    return Findings.of(clients)
