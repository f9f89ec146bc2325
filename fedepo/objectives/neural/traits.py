"""Finds out, by trying it on a few rows, how a module may be batched."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.errors import InputError
from fedepo.objectives.neural.criteria import Criterion
from fedepo.objectives.neural.network import Network
from fedepo.objectives.neural.rows import Rows

_PROBE_ROWS = 4


class Traits(NamedTuple):
    #: A row's loss depends on the other rows of its batch, as under BatchNorm.
    mixes: bool
    #: A forward pass draws random numbers, as under dropout.
    random: bool
    #: A forward pass changes buffers.
    stateful: bool
    #: A forward pass writes to its input or target.
    overwrites: bool
    #: The memory that the backward pass needs kept, per row, apart from the input itself.
    graph_bytes: int
    input_bytes: int


def probe(module: nn.Module, criterion: Criterion, rows: Rows) -> Traits:
    """The module's traits. A module that does not fit the data is refused here."""
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            return _probe(Network(module, "cpu"), criterion, rows)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the model and its loss fail on a batch of the data: {type(error).__name__}: {error}"
        ) from error


def _probe(network: Network, criterion: Criterion, rows: Rows) -> Traits:
    network.set_mode("train")
    before = torch.get_rng_state()
    x, y = rows.take(np.linspace(0, rows.offsets[-1] - 1, _PROBE_ROWS).astype(np.int64))
    saved: dict[int, int] = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    given_x, given_y = x.clone(), y.clone()
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        losses = criterion.per_row(network.module(given_x), given_y)
    if not losses.requires_grad:
        raise InputError("the loss does not depend on any trainable parameter of the model.")
    for shared in (given_x, *network.module.parameters()):
        saved.pop(shared.untyped_storage().data_ptr(), None)
    random = not torch.equal(before, torch.get_rng_state())
    stateful = any(
        not torch.equal(initial, network.module.get_buffer(name))
        for name, initial in network.initial_buffers.items()
    )
    return Traits(
        mixes=bool(network.norms) or not criterion.separable or _mixes(network, x),
        random=random,
        stateful=stateful,
        overwrites=bool(given_x._version or given_y._version),
        graph_bytes=sum(saved.values()) // _PROBE_ROWS + 1,
        input_bytes=x[0].nbytes,
    )


@torch.no_grad()
def _mixes(network: Network, x: Tensor) -> bool:
    """Whether the first row's output moves when the other rows change."""
    torch.manual_seed(0)
    network.flat.add_(0.1 * torch.randn_like(network.flat))  # a layer of zeros would hide it
    outputs = []
    for batch in (x.clone(), x[[0] * len(x)]):
        torch.manual_seed(0)
        network.reset_buffers()
        outputs.append(network.module(batch))
    if not all(isinstance(each, Tensor) and each.shape[:1] == x.shape[:1] for each in outputs):
        return True
    return not torch.allclose(outputs[0][0], outputs[1][0], rtol=1e-5, atol=1e-7)
