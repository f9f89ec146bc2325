"""Checks on real chunks that sharing a pass changes no row's loss. Seven rows can miss that."""

import logging
import math
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from fedepo.arrays import Array, Floats
from fedepo.errors import InputError
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.gradients.forward import Chunk, ChunkedForward
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.probe import REFUSALS

_MOST_CHUNKS = 16


def agree(fast: Floats, plain: Floats, dtype: np.dtype, scale: float) -> Array:
    """Where two computations of some losses differ by rounding alone."""
    rounding = 4 * math.sqrt(np.finfo(dtype).eps) * (np.abs(plain) + scale)
    with np.errstate(invalid="ignore"):
        return np.asarray(
            (np.abs(fast - plain) <= rounding) | ~(np.isfinite(fast) | np.isfinite(plain))
        )


@torch.no_grad()
def verify_fusing(passes: ChunkedForward, original: nn.Module, data: Rows) -> None:
    """Turn fusing off if it changes a loss. Refuse a model that remembers its earlier passes."""
    if not passes.fusable or data.random:
        return
    everyone, network = np.arange(len(data.sizes)), passes.network
    chunks = passes.cut(data, everyone, [None] * len(everyone))[0]
    chunks = chunks[:: -(-len(chunks) // _MOST_CHUNKS)][: 1 if data.lazy else None]
    start = network.flat.clone()
    passes.evaluate(data, chunks[0])
    # Other weights, since a layer of zeros hides all, and a cache of the first ones must show.
    noise = torch.randn(len(start), generator=torch.Generator().manual_seed(0)).to(start)
    network.flat.add_(0.1 * (start.std(correction=0) or 1) * noise)
    fresh = Network(original, str(network.device))
    fresh.flat.copy_(network.flat)
    try:
        for chunk in chunks:
            parts = _parts(data, chunk)
            plain = _by_part(fresh.module, passes, data, parts)
            if not _same(
                passes.run(data, chunk.rows).losses.cpu().double().numpy(), plain, network
            ):
                if not _same(_by_part(network.module, passes, data, parts), plain, network):
                    raise InputError(
                        "the model's outputs depend on its earlier calls, as when forward caches "
                        "what it derives from its parameters. Compute that afresh in each call."
                    )
                logging.getLogger("fedepo").info("the model mixes rows, so clients share no pass")
                passes.stop_fusing()
                return
    except InputError:
        raise
    except REFUSALS:  # of these weights or these parts; a client's own fault shows in round 1
        passes.stop_fusing()
    finally:
        network.flat.copy_(start)


def _parts(data: Rows, chunk: Chunk) -> list[slice]:
    """The chunk by client; or in halves, if it is only a piece of one."""
    assert isinstance(chunk.rows, slice)
    low, high = chunk.rows.start, chunk.rows.stop
    inner = data.offsets[(data.offsets > low) & (data.offsets < high)].tolist()
    is_piece = not inner and high - low < data.sizes[chunk.member]
    return [
        slice(*ends)
        for ends in pairwise([low, *([(low + high) // 2] if is_piece else inner), high])
    ]


def _by_part(module: nn.Module, passes: ChunkedForward, data: Rows, parts: list[slice]) -> Floats:
    batches = (
        data.take(part).map(lambda x: x.to(passes.network.device, copy=True)) for part in parts
    )
    criterion = passes.criterion
    losses = [criterion.per_row(criterion.outputs(module, each), each.targets) for each in batches]
    return torch.cat(losses).cpu().double().numpy()


def _same(fast: Floats, plain: Floats, network: Network) -> bool:
    scale = np.abs(plain[np.isfinite(plain)]).sum() / len(plain)
    return bool(agree(fast, plain, network.dtype, float(scale)).all())
