"""Builds the problem that a scenario describes."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from fedepo.arrays import Floats
from fedepo.data.base import Impute, Task, UserFiles
from fedepo.data.federate import FederatedData, federate
from fedepo.errors import InputError
from fedepo.objectives.anchors import AnchorFamily
from fedepo.objectives.clients import Clients
from fedepo.objectives.functions import FunctionClients
from fedepo.objectives.groups import Groups, group_labels
from fedepo.objectives.models import Auto, Factory, Linear, Logistic, Model
from fedepo.objectives.problem import Problem
from fedepo.randomness import Purpose, stream
from fedepo.runs.scenario import Scenario
from fedepo.splits import TRAIN, VALIDATION

#: What a label of numbers means to a kind of model, unless `data.task` says otherwise.
_TASKS: dict[str, Task] = {Linear.name: "regression", Logistic.name: "classification"}


def build_problem(scenario: Scenario, tuning: float = 0.0) -> Problem:
    """Load the data and build the model. For `tuning`, see `federate`."""
    seed, source = scenario.plan.seed, scenario.data
    if isinstance(source, AnchorFamily):
        objectives, w0 = source.draw(stream(seed, Purpose.DATA))
        names = [f"client-{client}" for client in range(len(objectives))]
        functions = FunctionClients(objectives, names, dtype=scenario.dtype)
        return Problem(clients=functions, w0=w0, settings=scenario.settings()).updated(
            **scenario.keys
        )

    assert scenario.model is not None
    task = _TASKS.get(scenario.model.name)
    impute: Impute = "mean" if isinstance(scenario.model, Linear) else "mode"
    data = federate(source, scenario.partition, seed, scenario.dtype, tuning, task, impute)
    center = False
    if isinstance(source, UserFiles):
        center = source.center_label and data.classes is None
        task = "regression" if data.classes is None else "classification"
        source = dataclasses.replace(source, task=task)
    model = _resolved(scenario.model, data)
    filled = dataclasses.replace(
        scenario,
        data=dataclasses.replace(source, test_fraction=data.test_fraction),
        partition=data.partition,
        model=model,
    )
    clients, w0 = _torch_clients(model, data, scenario.dtype, seed, center)
    return Problem(
        clients=clients,
        w0=w0,
        settings=filled.settings(),
        l2=model.l2 if scenario.l2_given else None,
        description=_description(data),
        preprocessing=data.preprocessing,
    ).updated(**{"fair_to": None, **scenario.keys})


def _description(data: FederatedData) -> dict[str, Any]:
    counts = None
    if data.classes is not None:
        counts = np.zeros((len(data.names), len(data.classes)), dtype=np.int64)
        owners = np.repeat(np.arange(len(data.names)), np.diff(data.train.offsets))
        np.add.at(counts, (owners, data.train.y), 1)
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


def _torch_clients(
    model: Model, data: FederatedData, dtype: str, seed: int, centered: bool
) -> tuple[Clients, Floats]:
    import torch

    from fedepo.objectives.neural.batches.store import ArrayRows
    from fedepo.objectives.neural.build import check_outputs, fill_lazy_layers
    from fedepo.objectives.neural.centered import CenteredClients, intercept
    from fedepo.objectives.neural.clients import TorchClients
    from fedepo.objectives.neural.losses.base import CROSS_ENTROPY, SQUARED_ERROR
    from fedepo.objectives.neural.model.flat import vector_of

    shape, outputs = data.train.x.shape[1:], 1 if data.classes is None else len(data.classes)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(stream(seed, Purpose.MODEL).integers(2**63)))
        module = model.build(shape, outputs)
    module.to(getattr(torch, dtype))
    given = (int(np.prod(shape)),) if model.flat else shape
    center = float(data.train.y.mean(dtype=np.float64)) if centered else 0.0
    if center and intercept(module) is None:
        if abs(center) > data.train.y.std(dtype=np.float64):
            warnings.warn(
                "the label is not centered, since the model is not an nn.Sequential that ends in "
                f"an nn.Linear with a bias. Add its mean, {center:.6g}, in the model, and set "
                "data.center_label = false.",
                stacklevel=2,
            )
        center = 0.0
    rows = {
        split: ArrayRows(x.reshape(len(x), *given), y - center if center else y, offsets)
        for split, (x, y, offsets) in data.splits.items()
    }
    if isinstance(model, Factory):
        fill_lazy_layers(module, rows[TRAIN], data.names, seed)
        check_outputs(module, outputs, rows[TRAIN], data.names)
    criterion = SQUARED_ERROR if data.classes is None else CROSS_ENTROPY
    arguments = module, criterion, model.l2, data.names, rows
    clients = (
        dataclasses.replace(CenteredClients.of(*arguments), center=center)
        if center
        else TorchClients.of(*arguments)
    )
    if data.groups:
        labels = {split: group_labels(columns) for split, columns in data.groups.items()}
        clients.groups = Groups.of(labels, clients.sizes)
    return clients, vector_of(module)
