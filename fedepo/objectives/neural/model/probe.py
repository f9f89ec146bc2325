"""Finds out, by trying it on a few rows, how a module may be batched."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from fedepo.arrays import Indices
from fedepo.errors import InputError
from fedepo.objectives.neural import rng
from fedepo.objectives.neural.batches.batch import Batch, leaves
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.channels_last import in_channels_last, may_gain
from fedepo.objectives.neural.model.flat import WRITES_TO_ITSELF, Network
from fedepo.objectives.neural.model.tracing import Tracer
from fedepo.objectives.worker import client_error

_PROBE_ROWS = 7  # unlikely to be the size of another axis
#: Of losses, and of a gradient, which jumps where rounding takes a ReLU across zero.
_LAYOUT_TOLERANCES = 1e-4, 3e-2

T = TypeVar("T")
#: How torch and models refuse a batch or weights that they were not made for.
REFUSALS = (RuntimeError, ValueError, AssertionError, ArithmeticError, IndexError)


class ModelProfile(NamedTuple):
    #: A row's loss depends on the other rows of its batch, as under BatchNorm.
    mixes: bool
    #: A forward pass draws random numbers, as under dropout.
    random: bool
    #: The buffers that a forward pass changes.
    stateful: tuple[str, ...]
    #: A forward pass writes to its input or target.
    overwrites: bool
    #: The memory that the backward pass needs kept, per row, apart from the input itself.
    graph_bytes: int
    #: The largest intermediate result, per row. Frozen layers make these and keep none.
    passing_bytes: int
    input_bytes: int
    #: A thousandth of a loss at the start: differences far below that are rounding.
    loss_scale: float
    #: It gains nothing from the channels-last layout, or would not give the same results in it.
    keeps_layout: bool = True

    @classmethod
    def merged(cls, profiles: Sequence["ModelProfile"]) -> "ModelProfile":
        """The most cautious reading of what several probes found."""
        stateful = tuple(dict.fromkeys(name for each in profiles for name in each.stateful))
        return cls._make(map(max, zip(*profiles, strict=True)))._replace(stateful=stateful)


def probe(
    module: nn.Module, criterion: Criterion, rows: Rows, names: Sequence[str]
) -> ModelProfile:
    """The module's profile. A module that does not fit the data is refused here."""
    profile = dry_run(partial(_probe, module, criterion), rows, names)
    if not rows.padded:
        return profile
    measure = partial(_memory, Network(module, "cpu"), criterion)
    graph, passing, inputs = dry_run(measure, rows, names, rows.longest(_PROBE_ROWS))
    return profile._replace(graph_bytes=graph, passing_bytes=passing, input_bytes=inputs)


def dry_run(
    attempt: Callable[[Batch], T], rows: Rows, names: Sequence[str], picks: Indices | None = None
) -> T:
    """Call `attempt` on a few rows, by default from all over, and say whose fault a failure is."""
    picks = rows.spread(_PROBE_ROWS) if picks is None else picks
    with rng.preserved(), torch.enable_grad():
        rng.seed_all(0)
        batch = rows.take(picks)
        try:
            return attempt(batch.clone())
        except (InputError, Warning):
            raise
        except Exception as error:
            failure = error
        owners, failed = rows.owners(picks), {}
        for owner in np.unique(owners).tolist():
            own = np.resize(np.flatnonzero(owners == owner), _PROBE_ROWS)
            try:
                attempt(batch[own])
            except Exception as error:
                failed[owner] = error
    if 0 < len(failed) < len(set(owners)):
        raise client_error(names[min(failed)], failed[min(failed)]) from None
    x, y = leaves(batch.inputs), leaves(batch.targets)
    hint = (
        ""
        if all(each.is_floating_point() for each in x) or "type" not in str(failure).lower()
        else " Integer inputs are not converted to floats."
    )
    raise InputError(
        f"the model and its loss fail on a batch with {_described(*x)} inputs and {_described(*y)} "
        f"targets: {type(failure).__name__}: {str(failure).rstrip('.')}.{hint}"
    ) from failure


def _described(*tensors: Tensor) -> str:
    return ", ".join(f"{str(x.dtype).removeprefix('torch.')} {tuple(x.shape)}" for x in tensors)


def _losses(network: Network, criterion: Criterion, batch: Batch) -> Tensor:
    return criterion.per_row(criterion.outputs(network.module, batch), batch.targets)


def _probe(module: nn.Module, criterion: Criterion, batch: Batch) -> ModelProfile:
    network = Network(module, "cpu")
    w, before = network.flat.clone(), rng.position()
    versions = {name: each._version for name, each in network.module.named_buffers()}
    given = batch.clone()
    losses = _losses(network, criterion, given)
    if any(
        getattr(layer, "max_norm", None)
        for layer in network.layers.values()
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag)
    ):
        raise InputError(WRITES_TO_ITSELF)
    network.check_holds(w.numpy())
    if not _reaches(losses, network.parameters):
        raise InputError("the loss does not depend on any trainable parameter of the model.")
    random = rng.position() != before
    stateful = _changed_buffers(network, versions)
    graph, passing, inputs = _memory(network, criterion, batch)
    normalises = any(isinstance(norm, _BatchNorm) for norm in network.norms)
    return ModelProfile(
        mixes=normalises or not criterion.separable or _mixes(network, criterion, batch, random),
        random=random,
        stateful=stateful,
        overwrites=any(tensor._version for tensor in given.tensors),
        graph_bytes=graph,
        passing_bytes=passing,
        input_bytes=inputs,
        loss_scale=1e-3 * float(losses.detach().abs().nan_to_num(0, 0, 0).mean()),
        keeps_layout=not (may_gain(module) and _same_in_channels_last(module, criterion, batch)),
    )


def _same_in_channels_last(module: nn.Module, criterion: Criterion, batch: Batch) -> bool:
    """Whether the losses and their gradient are, under the same random numbers."""
    network = Network(module, "cpu")
    for view in network.views:
        if not view.any():  # a layer of zeros would hide a difference
            view.normal_(0, 0.1)

    def outcome(model: Callable[..., Any]) -> tuple[Tensor, Tensor]:
        rng.seed_all(0)
        network.reset_buffers()
        given, gradient = batch.clone(), torch.zeros_like(network.flat)
        losses = criterion.per_row(criterion.outputs(model, given), given.targets)
        network.gradient(losses, torch.ones_like(losses), gradient)
        return losses.detach(), gradient

    try:
        pairs = zip(outcome(network.module), outcome(in_channels_last(network.module)), strict=True)
        return all(
            (plain - other).norm() <= tolerance * plain.norm()
            for (plain, other), tolerance in zip(pairs, _LAYOUT_TOLERANCES, strict=True)
        )
    except Exception as error:  # the user's code may refuse other strides in any way
        logging.getLogger("fedepo").info("the model fails in the channels-last layout: %r", error)
        return False


def check_independent(
    module: nn.Module, originals: Sequence[Tensor], criterion: Criterion, batch: Batch
) -> None:
    """Refuse a loss that holds on to the parameters of which those of `module` are copies."""
    losses = _losses(Network(module, "cpu"), criterion, batch)
    if originals and _reaches(losses, originals):
        raise InputError(
            "the loss or a hook reads the parameters of the original model, but a copy is "
            "trained. For weight decay use l2; return any other penalty from the model's forward."
        )


def _reaches(losses: Tensor, parameters: Sequence[Tensor]) -> bool:
    if not losses.requires_grad:
        return False
    parts = torch.autograd.grad(losses.sum(), parameters, allow_unused=True)
    return any(part is not None for part in parts)


def _changed_buffers(network: Network, versions: dict[str, int]) -> tuple[str, ...]:
    """A write counts even if it left the value as it was, as a settled power iteration does."""
    now = dict(network.module.named_buffers())
    return tuple(
        name
        for name, initial in network.initial_buffers.items()
        if network.layers[name.rpartition(".")[0]] in network.norms
        or now[name]._version > versions[name]
        or not torch.equal(initial, now[name])
    )


def _memory(network: Network, criterion: Criterion, batch: Batch) -> tuple[int, int, int]:
    """By row, the bytes that a pass saves, the most that it makes at once, and the batch's own."""
    given, saved, passing = batch.clone(), {}, [0]
    shared = {
        each.untyped_storage().data_ptr()
        for each in (*leaves(given.inputs), *network.module.parameters(), *network.module.buffers())
        if each.layout == torch.strided
    }

    def is_new(tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() not in shared

    def keep(tensor: Tensor) -> Tensor:
        if is_new(tensor):
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    def see(name: str, arguments: list[Tensor], result: Tensor) -> None:
        if is_new(result):
            passing.append(result.untyped_storage().nbytes())

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor), Tracer(see):
        _losses(network, criterion, given)
    return sum(saved.values()) // len(batch) + 1, max(passing) // len(batch), batch.row_bytes


@torch.no_grad()
def _mixes(network: Network, criterion: Criterion, batch: Batch, random: bool) -> bool:
    """Whether a batch gives other outputs than its two halves do."""
    network.set_mode("measure" if random else "train")
    network.flat.add_(0.1 * torch.randn_like(network.flat))  # a layer of zeros would hide it

    def outputs(rows: slice) -> Any:
        network.reset_buffers()
        return criterion.outputs(network.module, batch[rows].clone())

    middle = (len(batch) + 1) // 2
    try:
        whole, *parts = map(outputs, (slice(None), slice(middle), slice(middle, None)))
        if not all(isinstance(each, Tensor) and each.is_floating_point() for each in parts):
            return True  # its rows cannot be told apart
        halves = torch.cat(parts)
        rounding = 100 * torch.finfo(whole.dtype).eps * whole.abs().max()
        return whole.shape != halves.shape or not (whole - halves).abs().max() <= rounding
    except REFUSALS:
        return True
