"""Makes clients of a module, a loss and data. The user's originals are only read."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from fedepo.arrays import Array
from fedepo.errors import InputError
from fedepo.objectives.groups import Groups
from fedepo.objectives.named_clients import is_loader
from fedepo.objectives.neural import ambient, rng
from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.batches.checks import check_finite
from fedepo.objectives.neural.batches.forms import called
from fedepo.objectives.neural.batches.groups import labels_from
from fedepo.objectives.neural.batches.loading import rows_from
from fedepo.objectives.neural.batches.samples import Collate, Reader
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.batches.weights import WeightedRows, weights_from
from fedepo.objectives.neural.clients import TorchClients, dtype_of
from fedepo.objectives.neural.losses.outputs import Outputs
from fedepo.objectives.neural.losses.resolve import Loss, criterion_for
from fedepo.objectives.neural.losses.weighted import weighted
from fedepo.objectives.neural.model.flat import Network, trained_parameters
from fedepo.objectives.neural.model.probe import check_independent, dry_run
from fedepo.randomness import Purpose, stream
from fedepo.splits import TRAIN

T = TypeVar("T")


class Given(NamedTuple):
    """The user's data, by split and by client; and the training rows' weights, by client."""

    splits: Mapping[str, Mapping[str, Any]]
    weights: Mapping[str, Any]
    groups: Mapping[str, Mapping[str, Any]]

    @property
    def has_callables(self) -> bool:
        mappings = (*self.splits.values(), self.weights, *self.groups.values())
        return any(is_loader(entry) for each in mappings for entry in each.values())

    def map(self, function: Callable[[Any, str], Any], names: Sequence[str]) -> "Given":
        """Of some clients, with `function` applied to each entry and its client's name."""

        def own(given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: function(given.get(name), name) for name in names if given}

        return Given(
            {split: own(given) for split, given in self.splits.items()},
            own(self.weights),
            {split: own(given) for split, given in self.groups.items()},
        )

    def by_client(self) -> dict[str, "Given"]:
        return {name: self.map(lambda entry, _: entry, [name]) for name in self.splits[TRAIN]}

    @classmethod
    def joined(cls, parts: Sequence["Given"]) -> "Given":
        def union(mappings: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
            return {name: entry for each in mappings for name, entry in each.items()}

        return cls(
            {split: union(each.splits[split] for each in parts) for split in parts[0].splits},
            union(each.weights for each in parts),
            {split: union(each.groups[split] for each in parts) for split in parts[0].groups},
        )

    def weights_of(self, rows: Rows, split: str) -> list[Array]:
        return weights_from(self.weights if split == TRAIN else {}, self.splits[TRAIN], rows)

    def weighted(self, data: Mapping[str, Rows], dtype: str, mean: float) -> dict[str, Rows]:
        """`mean` is that of all clients' training weights. Groups need one scale for all."""
        unit = {TRAIN: mean} if self.groups else {}
        return {
            split: WeightedRows.of(rows, self.weights_of(rows, split), dtype, unit.get(split))
            for split, rows in data.items()
        }


class Learner(NamedTuple):
    """A private copy of the user's model, and how it is to be trained."""

    module: nn.Module
    #: The trained parameters of the user's own module.
    originals: Sequence[Tensor]
    loss: Loss
    l2: float
    seed: int
    reader: Reader
    default_dtype: torch.dtype

    @classmethod
    def of(
        cls, model: nn.Module, loss: Loss, l2: float, seed: int, collate: Collate | None
    ) -> "Learner":
        if collate is not None and not callable(collate):
            raise InputError(
                f"collate_fn should be a callable on a list of samples, not {collate!r}."
            )
        with ambient.pinned(default := torch.get_default_dtype()):
            module = _private_copy(model)
        originals = [each for each in trained_parameters(model) if not is_lazy(each)]
        return cls(module, originals, loss, l2, seed, Reader(dtype_of(module), collate), default)

    def clients(self, given: Given) -> TorchClients:
        """In this process. Groups are only read here: `with_groups` puts them to use."""
        return self.read(given)[0]

    def read(self, given: Given) -> tuple[TorchClients, Reader]:
        """The clients, and the way of reading their data that worked."""
        module, names = self.module, list(given.splits[TRAIN])

        def build(reader: Reader) -> tuple[TorchClients, Reader]:
            data = rows_from(given.splits, reader)
            fill_lazy_layers(module, data[TRAIN], names, self.seed)
            criterion = criterion_for(self.loss, module, names, data)
            for split, rows in data.items():
                check_finite(module, criterion, rows, split, names)
            independent = partial(check_independent, module, self.originals, criterion)
            dry_run(independent, data[TRAIN], names)
            if given.weights:
                criterion = weighted(criterion)
                mean = np.concatenate(given.weights_of(data[TRAIN], TRAIN)).mean()
                data = given.weighted(data, reader.dtype, float(mean))
            return TorchClients.of(module, criterion, self.l2, names, data), reader

        with ambient.pinned(self.default_dtype):
            given = given.map(called, names)
            clients, reader = _in_any_reading(build, replace(self.reader, doubts=set()))
        if given.groups:
            labels = labels_from(given.groups, given.splits, clients.data)
            clients = replace(clients, groups=Groups.of(labels, clients.sizes))
        return clients, reader


def _in_any_reading(build: Callable[[Reader], T], reader: Reader) -> T:
    """The clients under the first way of reading their data that the model and its loss take."""
    try:
        return build(reader)
    except InputError as error:
        refusal = error
    others = {
        "floats": ("With its tables and booleans as floats", replace(reader, floats=True)),
        "stacks": ("With each tuple as one array", replace(reader, stacks=True)),
        "unnamed": ("With its one input given by position", replace(reader, unnamed=True)),
    }
    reasons = [str(refusal)]
    for words, other in (others[doubt] for doubt in sorted(reader.doubts)):
        try:
            return build(other)
        except InputError as error:
            reasons += [] if str(error) == reasons[0] else [f"{words}: {error}"]
    refusal.args = ("\n".join(reasons),)
    raise refusal


def loss_name(loss: Loss) -> str:
    """A name that is the same in every process, as a repr with an address is not."""
    if loss is None or isinstance(loss, str):
        return loss or "auto"
    return str(getattr(loss, "__name__", type(loss).__name__))


def fill_lazy_layers(module: nn.Module, rows: Rows, names: Sequence[str], seed: int) -> None:
    """Their weights derive from the seed."""

    @torch.no_grad()
    def fill(batch: Batch) -> None:
        rng.seed_all(int(stream(seed, Purpose.MODEL).integers(2**32)))
        modes = {layer: layer.training for layer in module.modules()}
        call(module.eval(), batch.inputs)
        for layer, training in modes.items():
            layer.training = training

    if any(map(is_lazy, module.parameters())):
        dry_run(fill, rows, names)


def check_outputs(module: nn.Module, outputs: int, rows: Rows, names: Sequence[str]) -> None:
    """Spare outputs would train without complaint, and then be predicted as classes."""

    def check(batch: Batch) -> None:
        found = call(Network(module, "cpu").module, batch.inputs)
        if not isinstance(found, Tensor):
            given = f"a {type(found).__name__}"
        elif found.shape == (len(batch), outputs) or (
            outputs == 1 and found.shape == (len(batch),)
        ):
            if outputs > 1:
                kinds = Outputs(module, lambda model: call(model, batch.clone().inputs))
                kinds.check(nn.CrossEntropyLoss(), found)
            return
        else:
            given = f"shape {tuple(found.shape)}"
        raise InputError(
            f"model.kind: for {len(batch)} rows the model returns {given}, but this data needs "
            f"shape {(len(batch), outputs)}: one output per class, or one for regression. A "
            "factory with an argument named `outputs` is told that number."
        )

    dry_run(check, rows, names)


def _private_copy(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module):
        found = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise InputError(f"model should be an instance of torch.nn.Module, not {found}.")
    if any(isinstance(layer, torch.jit.ScriptModule) for layer in model.modules()):
        raise InputError(
            "the model holds TorchScript. Give the module that was scripted or traced."
        )
    try:
        module = copy.deepcopy(model).cpu()
    except Exception as error:
        raise InputError(
            f"the model is trained as a copy, but copy.deepcopy fails on it: {error}"
        ) from error
    module.zero_grad()
    return module
