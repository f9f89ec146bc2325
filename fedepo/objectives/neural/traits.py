"""Finds out, by trying it on a few rows, how a module may be batched."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from fedepo.errors import InputError
from fedepo.objectives.base import client_error
from fedepo.objectives.neural import generators
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.network import Network, trained_parameters
from fedepo.objectives.neural.rows import Rows
from fedepo.objectives.neural.watching import Watch

_PROBE_ROWS = 7  # unlikely to be the size of another axis

T = TypeVar("T")


class Traits(NamedTuple):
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


def probe(module: nn.Module, criterion: Criterion, rows: Rows, names: Sequence[str]) -> Traits:
    """The module's traits. A module that does not fit the data is refused here."""
    return trial(lambda x, y: _probe(module, criterion, x, y), rows, names)


def trial(attempt: Callable[[Tensor, Tensor], T], rows: Rows, names: Sequence[str]) -> T:
    """Call `attempt` on a few rows from all over the data, and say whose fault a failure is."""
    picks = np.linspace(0, rows.offsets[-1] - 1, _PROBE_ROWS).astype(np.int64)
    with generators.preserved(), torch.enable_grad():
        generators.seed_all(0)
        x, y = rows.take(picks)
        try:
            return attempt(x.clone(), y.clone())
        except InputError:
            raise
        except Exception as error:
            failure = error
        owners, failed = rows.owners(picks), {}
        for owner in np.unique(owners).tolist():
            own = np.resize(np.flatnonzero(owners == owner), _PROBE_ROWS)
            try:
                attempt(x[own], y[own])
            except Exception as error:
                failed[owner] = error
    if 0 < len(failed) < len(set(owners)):
        raise client_error(names[min(failed)], failed[min(failed)]) from None
    hint = "" if x.is_floating_point() else " Integer inputs are not converted to floats."
    raise InputError(
        f"the model and its loss fail on a batch with {_described(x)} inputs and {_described(y)} "
        f"targets: {type(failure).__name__}: {str(failure).rstrip('.')}.{hint}"
    ) from failure


def _described(batch: Tensor) -> str:
    return f"{str(batch.dtype).removeprefix('torch.')} {tuple(batch.shape)}"


def _probe(module: nn.Module, criterion: Criterion, x: Tensor, y: Tensor) -> Traits:
    network = Network(module, "cpu")
    w, before = network.flat.clone(), generators.position()
    given_x, given_y = x.clone(), y.clone()
    losses = criterion.per_row(network.module(given_x), given_y)
    if not _reaches(losses, network.parameters):
        raise InputError("the loss does not depend on any trainable parameter of the model.")
    renormalises = any(getattr(layer, "max_norm", None) for layer in network.layers.values())
    if renormalises or not torch.allclose(w, network.flat, rtol=0, atol=0, equal_nan=True):
        raise InputError(
            "the model changes its own parameters in its forward pass, as an Embedding with "
            "max_norm does, so a client's loss would depend on the clients before it. "
            "Normalise the layer's output instead."
        )
    random = generators.position() != before
    stateful = _changed_buffers(network)
    with _memory(network, x) as (given, saved, passing):
        criterion.per_row(network.module(given), y.clone())
    normalises = any(isinstance(norm, _BatchNorm) for norm in network.norms)
    return Traits(
        mixes=normalises or not criterion.separable or _mixes(network, x, random),
        random=random,
        stateful=stateful,
        overwrites=bool(given_x._version or given_y._version),
        graph_bytes=sum(saved.values()) // len(x) + 1,
        passing_bytes=max(passing) // len(x),
        input_bytes=x[0].nbytes + y[0].nbytes,
    )


def check_independent(
    module: nn.Module, original: nn.Module, criterion: Criterion, x: Tensor, y: Tensor
) -> None:
    """Refuse a loss that holds on to the module of which `module` is a copy."""
    losses = criterion.per_row(Network(module, "cpu").module(x), y)
    theirs = [each for each in trained_parameters(original) if not is_lazy(each)]
    if theirs and _reaches(losses, theirs):
        raise InputError(
            "the loss or a hook reads the parameters of the original model, but a copy is "
            "trained. For weight decay use l2; return any other penalty from the model's forward."
        )


def _reaches(losses: Tensor, parameters: Sequence[Tensor]) -> bool:
    if not losses.requires_grad:
        return False
    parts = torch.autograd.grad(losses.sum(), parameters, allow_unused=True)
    return any(part is not None for part in parts)


def _changed_buffers(network: Network) -> tuple[str, ...]:
    now = dict(network.module.named_buffers())
    return tuple(
        name
        for name, initial in network.initial_buffers.items()
        if network.layers[name.rpartition(".")[0]] in network.norms
        or not torch.equal(initial, now[name])
    )


@contextmanager
def _memory(network: Network, x: Tensor) -> Iterator[tuple[Tensor, dict[int, int], list[int]]]:
    """An input, and the bytes that a pass on it saves for backward and makes on its way."""
    given, saved, passing = x.clone(), {}, [0]
    shared = {
        each.untyped_storage().data_ptr()
        for each in (given, *network.module.parameters(), *network.module.buffers())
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

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor), Watch(see):
        yield given, saved, passing


@torch.no_grad()
def _mixes(network: Network, x: Tensor, random: bool) -> bool:
    """Whether a batch gives other outputs than its two halves do."""
    network.set_mode("measure" if random else "train")
    network.flat.add_(0.1 * torch.randn_like(network.flat))  # a layer of zeros would hide it

    def outputs(batch: Tensor) -> Any:
        network.reset_buffers()
        return network.module(batch.clone())

    try:
        whole, halves = outputs(x), torch.cat([outputs(half) for half in x.chunk(2)])
        rounding = 100 * torch.finfo(whole.dtype).eps * whole.abs().max()
        return whole.shape != halves.shape or not (whole - halves).abs().max() <= rounding
    except Exception:  # outputs that are no tensor of rows, or weights that the model refuses
        return True
