"""The reported figures, by a path that shares none of training's shortcuts.

It takes the module as it is returned, one client at a time, with the user's own loss.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedepo.arrays import Indices
from fedepo.metrics.base import Metric, Predictions
from fedepo.metrics.tally import MOST_OUTPUTS, Tally
from fedepo.objectives.neural.batches.batch import Batch, leaves
from fedepo.objectives.neural.batches.store import Rows
from fedepo.objectives.neural.gradients.forward import UNSAMPLED, ChunkedForward
from fedepo.objectives.neural.losses.base import Criterion
from fedepo.objectives.neural.model.flat import Network
from fedepo.objectives.worker import Scores, client_error

#: The sum of the losses, what it is divided by, and the predictions.
_Sums = tuple[float, float, list[Predictions]]


@torch.no_grad()
def plain_scores(
    module: nn.Module,
    passes: ChunkedForward,
    data: Rows,
    members: Indices,
    metrics: Sequence[Metric],
) -> Scores:
    """Each member's mean loss and then its metrics; NaN where there is none. And its tally.

    Of `passes` it uses the loss, the limit on memory and the seeds, and never the network.
    """
    criterion, predictor = passes.criterion, passes.criterion.predictor
    summed = _Summer(module, passes, metrics)
    figures = np.full((len(members), 1 + len(metrics)), np.nan)
    tallies, plain = np.full(len(members), None), criterion.closed_form is not None
    for position, member in enumerate(members.tolist()):
        try:
            total, mass, parts = summed(batch for _, batch in _pieces(passes, data, member))
            figures[position, 0] = total / mass if mass else math.nan
            if parts and predictor:
                own = predictor.merged(parts)
                figures[position, 1:] = [metric.compute(own) for metric in metrics]
                tallies[position] = Tally.of(own, predictor.task, figures[position, 0], plain)
        except Exception as error:
            raise client_error(passes.names[member], error) from None
    return Scores(figures, tallies)


@torch.no_grad()
def plain_group_sums(
    module: nn.Module,
    passes: ChunkedForward,
    data: Rows,
    members: Indices,
    groups: Indices,
    metrics: Sequence[Metric],
) -> Iterator[tuple[int, _Sums]]:
    """A group, and the sums over some of its rows, until all the members' rows are done."""
    summed = _Summer(module, passes, metrics)
    # Where a row's output may depend on its batch, that is its client's, as in training.
    together = passes.profile.mixes and (passes.criterion.separable or passes.criterion.unreduced)
    for member in members.tolist():
        try:
            for rows, batch in _pieces(passes, data, member):
                outputs: Any = summed.outputs(batch.clone()) if together else None
                by_row = isinstance(outputs, Tensor) and outputs.shape[:1] == (len(batch),)
                for group in np.unique(groups[rows]).tolist():
                    at = np.flatnonzero(groups[rows] == group)
                    yield group, summed([batch[at]], outputs[at] if by_row else None)
        except Exception as error:
            raise client_error(passes.names[member], error) from None


@torch.no_grad()
def has_two_classes(module: nn.Module, criterion: Criterion, batch: Batch) -> bool:
    if criterion.predictor is None:
        return False
    outputs = criterion.outputs(Network(module, "cpu").module, batch), batch.targets
    scores, targets = criterion.scored(*outputs) if criterion.scored else outputs
    chances = criterion.predictor(scores, targets, True).probabilities
    return chances is not None and chances.ndim == 1


class _Summer:
    def __init__(
        self, module: nn.Module, passes: ChunkedForward, metrics: Sequence[Metric]
    ) -> None:
        self._module, self._criterion, self._metrics = module, passes.criterion, metrics
        self._buffers = {name: module.get_buffer(name).clone() for name in passes.profile.stateful}

    def outputs(self, batch: Batch) -> Any:
        for name, value in self._buffers.items():  # no client sees what another left there
            self._module.get_buffer(name).copy_(value)
        return self._criterion.outputs(self._module, batch)

    def __call__(self, batches: Iterable[Batch], known: Tensor | None = None) -> _Sums:
        """`known` are the outputs of a lone batch."""
        criterion, predictor = self._criterion, self._criterion.predictor
        probabilities = any(metric.response == "predict_proba" for metric in self._metrics)
        total, mass, parts = 0.0, 0.0, []
        for batch in batches:
            outputs, targets = self.outputs(batch) if known is None else known, batch.targets
            weight = len(batch) if criterion.mass is None else float(criterion.mass(targets).sum())
            if weight:
                total += weight * float(criterion.of_batch(outputs, targets))
                mass += weight
            if predictor and (self._metrics or leaves(targets)[0][0].numel() <= MOST_OUTPUTS):
                if criterion.scored:
                    outputs, targets = criterion.scored(outputs, targets)
                parts.append(predictor(outputs, targets, probabilities))
        return total, mass, parts


def _pieces(passes: ChunkedForward, data: Rows, member: int) -> Iterator[tuple[slice, Batch]]:
    """All of a member's rows at once, if memory allows."""
    start, end = data.offsets[member : member + 2].tolist()
    count = -(-(end - start) // passes.most_rows)
    if count > 1 and passes.fusable and not data.lazy:
        count += 1  # other cuts than training's, to show it if they matter
    for piece in range(count):
        passes.seed(data, member, piece, UNSAMPLED)
        low, high = (start + (end - start) * each // count for each in (piece, piece + 1))
        rows = slice(low, high)
        yield rows, data.take(rows).map(lambda x: x.to(passes.network.device, copy=True))
