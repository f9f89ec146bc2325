"""Builds the clients and the initial model that a scenario describes."""

import dataclasses
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedepo.arrays import Array, Floats
from fedepo.data.base import Task, UserFiles
from fedepo.data.federate import FederatedData, federate
from fedepo.engine.job import Job, make_job
from fedepo.errors import InputError
from fedepo.objectives.anchors import AnchorFamily
from fedepo.objectives.base import Clients
from fedepo.objectives.functions import FunctionClients
from fedepo.objectives.models import Auto, Factory, Linear, Logistic, Model
from fedepo.randomness import Purpose, stream
from fedepo.runs.scenario import Scenario

#: What a label of numbers means to a kind of model, unless `data.task` says otherwise.
_TASKS: dict[str, Task] = {Linear.name: "regression", Logistic.name: "classification"}


@dataclass(frozen=True)
class Problem:
    """A scenario made real. Its `scenario` has the defaults that depend on the data filled in."""

    scenario: Scenario
    clients: Clients
    w0: Floats
    #: None for the synthetic families.
    data: FederatedData | None = None

    def job(self) -> Job:
        scenario = self.scenario
        return make_job(
            self.clients, self.w0, scenario.algorithm, scenario.preference, scenario.plan
        )

    def fingerprint(self) -> dict[str, str]:
        """Digests of what the scenario's text does not pin down, to be compared on resuming."""
        digests = {"model's layout": str(len(self.w0))}
        if self.data is not None:
            digests["client names"] = _digest(np.array(self.data.names))
            digests["training data"] = _digest(*self.data.train)
            digests["test data"] = _digest(*self.data.test)
        return digests

    def description(self) -> dict[str, Any] | None:
        """The data in brief, for the summary."""
        if (data := self.data) is None:
            return None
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
            "label_counts": None if counts is None else counts.tolist(),
        }


def prepare(scenario: Scenario, validation: float = 0.0) -> Problem:
    """Load the data and build the model. For `validation`, see `federate`."""
    seed, source = scenario.plan.seed, scenario.data
    if isinstance(source, AnchorFamily):
        objectives, w0 = source.draw(stream(seed, Purpose.DATA))
        names = [f"client-{client}" for client in range(len(objectives))]
        return Problem(scenario, FunctionClients(objectives, names, dtype=scenario.dtype), w0)

    assert scenario.model is not None
    task = _TASKS.get(scenario.model.name)
    data = federate(source, scenario.partition, seed, scenario.dtype, validation, task)
    if isinstance(source, UserFiles):
        task = "regression" if data.classes is None else "classification"
        source = dataclasses.replace(source, task=task)
    model = _resolved(scenario.model, data)
    filled = dataclasses.replace(
        scenario,
        data=dataclasses.replace(source, test_fraction=data.test_fraction),
        partition=data.partition,
        model=model,
    )
    return Problem(filled, *_torch_clients(model, data, scenario.dtype, seed), data)


def _resolved(model: Model, data: FederatedData) -> Model:
    if isinstance(model, Auto):
        return (Linear if data.classes is None else Logistic)(model.l2)
    if isinstance(model, Logistic) and data.classes is None:
        raise InputError(
            'model.kind "logistic" needs classes, but data.task is "regression". Use "linear".'
        )
    return model


def _torch_clients(
    model: Model, data: FederatedData, dtype: str, seed: int
) -> tuple[Clients, Floats]:
    import torch

    from fedepo.objectives.neural.clients import TorchClients
    from fedepo.objectives.neural.criteria import CROSS_ENTROPY, SQUARED_ERROR
    from fedepo.objectives.neural.network import vector_of
    from fedepo.objectives.neural.readying import check_outputs, fill_lazy_layers
    from fedepo.objectives.neural.rows import ArrayRows

    shape, outputs = data.train.x.shape[1:], 1 if data.classes is None else len(data.classes)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(stream(seed, Purpose.MODEL).integers(2**63)))
        module = model.build(shape, outputs)
    module.to(getattr(torch, dtype))
    given = (int(np.prod(shape)),) if model.flat else shape
    train, test = (
        ArrayRows(x.reshape(len(x), *given), y, offsets)
        for x, y, offsets in (data.train, data.test)
    )
    if isinstance(model, Factory):
        fill_lazy_layers(module, train, data.names, seed)
        check_outputs(module, outputs, train, data.names)
    criterion = SQUARED_ERROR if data.classes is None else CROSS_ENTROPY
    return TorchClients.of(module, criterion, model.l2, data.names, train, test), vector_of(module)


def _digest(*arrays: Array) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
