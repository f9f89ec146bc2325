"""Makes clients of a module, a loss and data. The user's originals are only read."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from fedepo.errors import InputError
from fedepo.objectives.neural import ambient, rng
from fedepo.objectives.neural.batches.batch import Batch, call
from fedepo.objectives.neural.batches.checks import check_finite
from fedepo.objectives.neural.batches.forms import called
from fedepo.objectives.neural.batches.groups import groups_from
from fedepo.objectives.neural.batches.loading import rows_from
from fedepo.objectives.neural.batches.samples import Collate, Reader
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.batches.weights import WeightedRows
from fedepo.objectives.neural.clients import TorchClients, precision
from fedepo.objectives.neural.losses.outputs import Outputs
from fedepo.objectives.neural.losses.resolve import Loss, criterion_for
from fedepo.objectives.neural.losses.weighted import weighted
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.probe import check_independent, dry_run
from fedepo.randomness import Purpose, stream
from fedepo.splits import TRAIN


def torch_clients(
    model: nn.Module,
    splits: Mapping[str, Mapping[str, Any]],
    loss: Loss,
    l2: float,
    seed: int,
    collate: Collate | None = None,
    weights: Mapping[str, Any] | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
) -> TorchClients:
    """The clients of the training split, with a private copy of the model.

    `groups` is by split. They are only read here: `with_groups` puts them to use.
    """
    if collate is not None and not callable(collate):
        raise InputError(f"collate_fn should be a callable on a list of samples, not {collate!r}.")

    def build(reader: Reader) -> TorchClients:
        data = rows_from(splits, reader)
        fill_lazy_layers(module, data[TRAIN], names, seed)
        criterion = criterion_for(loss, module, names, data)
        for split, rows in data.items():
            check_finite(module, criterion, rows, split, names)
        dry_run(partial(check_independent, module, model, criterion), data[TRAIN], names)
        if weights:
            criterion = weighted(criterion)
            for split, rows in data.items():
                own = weights if split == TRAIN else {}
                data[split] = WeightedRows.of(rows, own, splits[TRAIN], reader.dtype, bool(groups))
        return TorchClients.of(module, criterion, l2, names, data)

    with ambient.pinned(torch.get_default_dtype()):
        module, names = _private_copy(model), list(splits[TRAIN])
        splits = {
            split: {name: called(data, name) for name, data in given.items()}
            for split, given in splits.items()
        }
        clients = _in_any_reading(build, Reader(precision(module), collate))
    if not groups:
        return clients
    return replace(clients, groups=groups_from(groups, splits, clients.data))


def _in_any_reading(build: Callable[[Reader], TorchClients], reader: Reader) -> TorchClients:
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
