"""The pass behind a reported lower bound: in float64, with a bound on its own rounding.

A computed loss and slope are exact for an output that is off by δ ≤ γ (|W||x| + |b|). By convexity
the tangent there still lies below the loss, once it is lowered by |slope| · δ.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.arrays import Floats, Indices
from fedepo.objectives.neural.batches.batch import call, nest_map
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.gradients.forward import ChunkedForward
from fedepo.objectives.neural.model.flat import Network

_COPIES = 8  # the rows and their absolute values, in float64, of this chunk and the last


def precise_tangent(
    module: nn.Module,
    passes: ChunkedForward,
    data: Rows,
    l2: float,
    w: Floats,
    members: Indices,
    weigh: Callable[[Floats, Indices], Floats],
) -> Floats:
    """For a weighted sum of the losses of an affine model, as a 2 × (1 + d) array.

    `weigh` gives the rows' weights, from their masses and each member's number of rows.
    The first row is the value and the gradient, and the second the most that each may be off.
    """
    criterion = copy.deepcopy(passes.criterion)
    if criterion.module is not None:
        criterion.module.to("cpu", torch.float64)
    signed, absolute = (Network(copy.deepcopy(module).double(), "cpu") for _ in range(2))
    signed.load(w)
    absolute.load(w)
    for parameter in absolute.module.parameters():  # the frozen ones too
        parameter.data.abs_()
    chunks, counts = passes.cut(data, members, [None] * len(members), copies=_COPIES)
    mass = np.ones(counts.sum())
    for chunk in chunks if criterion.mass else ():
        mass[chunk.span] = criterion.mass(data.take(chunk.rows).targets)  # type: ignore[misc]
    row_weights = torch.from_numpy(weigh(mass, counts))

    found = torch.zeros(2, 1 + len(w), dtype=torch.float64)
    for chunk in (chunk for chunk in chunks if row_weights[chunk.span].any()):
        batch = data.take(chunk.rows).map(_widened)
        outputs = call(signed.module, batch.inputs)
        losses, own = criterion.per_row(outputs, batch.targets), row_weights[chunk.span]
        (slopes,) = torch.autograd.grad(losses @ own, outputs, retain_graph=True)
        signed.gradient(losses, own, found[0, 1:])
        reach = (call(absolute.module, nest_map(torch.abs, batch.inputs)) * slopes.abs()).sum()[
            None
        ]
        absolute.gradient(reach, torch.ones(1), found[1, 1:])
        found[:, 0] += torch.stack([losses @ own, reach[0] + losses.abs() @ own]).detach()
    terms = max(each.shape[-1] for each in module.parameters())
    found[1] *= (terms + 8) * np.finfo(np.float64).eps
    w = w.astype(np.float64)
    penalty = l2 * (row_weights.numpy() @ mass) * np.append(w @ w / 2, w)
    return found.numpy() + np.stack([penalty, 4 * np.finfo(np.float64).eps * np.abs(penalty)])


def _widened(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor
