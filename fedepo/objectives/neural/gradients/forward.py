"""Cuts clients' rows into chunks, and runs the forward pass on one chunk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedepo.arrays import Indices
from fedepo.errors import ClientError
from fedepo.objectives.clients import Precision
from fedepo.objectives.neural import rng
from fedepo.objectives.neural.batches.batch import Batch
from fedepo.objectives.neural.batches.device import DeviceLoader
from fedepo.objectives.neural.batches.store import Rows, offsets_of
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.fastest import fastest_forward
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.neural.model.mixed_precision import autocast
from fedepo.objectives.neural.model.probe import ModelProfile
from fedepo.objectives.worker import Sampler, client_error
from fedepo.randomness import Purpose, stream

_FUSED_BYTES = 16 * 2**20  # a chunk that stays near the processor's cache
_MIXED_BYTES = 256 * 2**20  # where chunks change the statistics, cut as late as memory allows
_FEWEST_ROWS = 4
_PIECES_PER_STEP = 2**16
#: All the rows, and one fixed draw of any noise: for reporting.
UNSAMPLED = Sampler(seed=0, round=0, batch_size=None)


class Chunk(NamedTuple):
    """The rows of one forward pass."""

    rows: slice | Indices
    #: Its place in the concatenation of the batches that were cut.
    span: slice
    #: The member that owns its first row.
    member: int
    #: Tells apart the passes of one client in one round, for their random numbers.
    serial: int


class Pass(NamedTuple):
    """The outcome of one forward pass."""

    losses: Tensor
    #: See `Criterion.mass`.
    mass: Tensor | None
    outputs: Any


class ChunkedForward:
    """Forward passes of one network. Clients share a pass whenever that changes no result."""

    def __init__(
        self,
        network: Network,
        criterion: Criterion,
        profile: ModelProfile,
        names: Sequence[str],
        ids: Indices,
        precision: Precision | None = None,
    ) -> None:
        self.network, self.criterion, self.profile = network, criterion, profile
        self.names, self.ids, self.precision = names, ids, precision
        self._model = fastest_forward(network, profile)
        self._loader = None if network.device.type == "cpu" else DeviceLoader(network.device)
        self.fusable = not (profile.mixes or profile.random or profile.stateful)
        # Every pass reads all the weights, which a few rows would not repay.
        weights = sum(each.numel() * each.itemsize for each in network.module.parameters())
        budget = _MIXED_BYTES if profile.mixes else max(_FUSED_BYTES, min(weights, _MIXED_BYTES))
        #: A graph keeps the weights as its pass has cast them.
        self.cast_bytes = weights // 2 if precision else 0
        self.row_bytes = max(profile.graph_bytes, profile.passing_bytes) + profile.input_bytes
        self.most_rows = max(_FEWEST_ROWS, budget // self.row_bytes)

    def stop_fusing(self) -> None:
        """From now on, treat the model as one that mixes rows."""
        self.profile, self.fusable = self.profile._replace(mixes=True, keeps_layout=True), False
        self._model, self.most_rows = (
            self.network.module,
            max(_FEWEST_ROWS, _MIXED_BYTES // self.row_bytes),
        )

    def cut(
        self,
        data: Rows,
        members: Indices,
        batches: Sequence[Indices | None],
        step: int = 0,
        copies: int = 1,
    ) -> tuple[list[Chunk], Indices]:
        """Chunks that cover each member's batch, and the batches' sizes.

        They are smaller for a pass that takes the room of several `copies` of its rows.
        """
        most = max(_FEWEST_ROWS, self.most_rows // copies)
        starts, ends = data.offsets[members].tolist(), data.offsets[members + 1].tolist()
        picks = [
            range(start, end) if batch is None else start + batch
            for start, end, batch in zip(starts, ends, batches, strict=True)
        ]
        counts = np.array([len(pick) for pick in picks])
        fuse = self.fusable and not data.lazy
        chunks: list[Chunk] = []
        bounds = offsets_of(counts).tolist()
        first = 0
        while first < len(picks):
            last = first + 1
            while fuse and last < len(picks) and bounds[last + 1] - bounds[first] <= most:
                last += 1
            rows = _joined(picks[first:last])
            pieces = -(-len(rows) // most)
            for piece in range(pieces):  # equal pieces, so that none is left with a single row
                low, high = len(rows) * piece // pieces, len(rows) * (piece + 1) // pieces
                part = rows[low:high]
                chunks.append(
                    Chunk(
                        slice(part.start, part.stop) if isinstance(part, range) else part,
                        slice(bounds[first] + low, bounds[first] + high),
                        int(members[first]),
                        step * _PIECES_PER_STEP + piece,
                    )
                )
            first = last
        return chunks, counts

    def cut_one(self, data: Rows, member: int, batch: Indices | None, step: int) -> list[Chunk]:
        """The chunks of `cut` for one member, found at a fraction of its cost."""
        start, end = data.offsets[member : member + 2].tolist()
        count = end - start if batch is None else len(batch)
        if count > self.most_rows:
            return self.cut(data, np.array([member]), [batch], step)[0]
        rows = slice(start, end) if batch is None else start + batch
        return [Chunk(rows, slice(0, count), member, step * _PIECES_PER_STEP)]

    def forward(self, data: Rows, chunk: Chunk, sampler: Sampler) -> Pass:
        """One training pass. It gives the same values however often it is repeated."""
        return self._forward(data, chunk, sampler, self.precision)

    def evaluate(self, data: Rows, chunk: Chunk) -> Pass:
        """One pass for reporting, which is in full precision."""
        return self._forward(data, chunk, UNSAMPLED, None)

    def _forward(
        self, data: Rows, chunk: Chunk, sampler: Sampler, precision: Precision | None
    ) -> Pass:
        self.seed(data, chunk.member, chunk.serial, sampler)
        if self.profile.stateful:
            self.network.reset_buffers()
        try:
            return self.run(data, chunk.rows, precision)
        except Exception as error:
            raise self.blame(data, chunk, error) from None

    def seed(self, data: Rows, member: int, serial: int, sampler: Sampler) -> None:
        """Seed the global generators, if the model or the data may draw from them."""
        if self.profile.random or data.lazy:
            generator = stream(sampler.seed, Purpose.FORWARD, sampler.round, int(self.ids[member]))
            seed = int(generator.integers(2**32)) + serial
            rng.seed_all(seed, on_cpu=self.network.device.type == "cpu")

    def blame(self, data: Rows, chunk: Chunk, error: Exception) -> ClientError:
        """The error of a failed pass, in the name of the member whose rows make it fail."""
        if isinstance(error, ClientError):
            return error
        rows: Indices = np.r_[chunk.rows]
        owners = data.owners(rows)
        if owners[0] != owners[-1]:
            for owner in np.unique(owners):
                try:
                    losses = self.run(data, rows[owners == owner]).losses
                    if losses.requires_grad:
                        torch.autograd.grad(
                            losses.sum(), self.network.parameters, allow_unused=True
                        )
                except Exception as own:
                    return client_error(self.names[owner], own)
        return client_error(self.names[chunk.member], error)

    def take(self, data: Rows, rows: slice | Indices) -> Batch:
        """Some rows on the network's device; a copy, if the model writes to its inputs."""
        batch = self._loader.take(data, rows) if self._loader else data.take(rows)
        return batch.clone() if self.profile.overwrites else batch

    def run(self, data: Rows, rows: slice | Indices, precision: Precision | None = None) -> Pass:
        """A pass as it is: not seeded, and with no client's name on an error."""
        batch, criterion = self.take(data, rows), self.criterion
        outputs = autocast(precision, self.network.device, criterion.outputs, self._model, batch)
        y = batch.targets
        mass = None if criterion.mass is None else criterion.mass(y)
        return Pass(criterion.per_row(outputs, y), mass, outputs)


def _joined(picks: Sequence[range | Indices]) -> range | Indices:
    """One range if the picks lie side by side, since a slice of the data needs no copy."""
    ranges = [pick for pick in picks if isinstance(pick, range)]
    if len(ranges) == len(picks) and sum(map(len, ranges)) == ranges[-1].stop - ranges[0].start:
        return range(ranges[0].start, ranges[-1].stop)
    return np.concatenate(
        [np.arange(pick.start, pick.stop) if isinstance(pick, range) else pick for pick in picks]
    )
