"""Clients that are callables. Each is called where it will compute, and checked there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedepo.arrays import digest
from fedepo.errors import InputError, listing
from fedepo.objectives.neural import ambient, rng
from fedepo.objectives.neural.batches.batch import nest_map
from fedepo.objectives.neural.batches.forms import called
from fedepo.objectives.neural.batches.loading import (
    Header,
    check_columns,
    check_shapes,
    columns_of,
    digest_of,
)
from fedepo.objectives.neural.batches.samples import Nest
from fedepo.objectives.neural.batches.store import ArrayRows, Rows
from fedepo.objectives.neural.batches.weights import WeightedRows
from fedepo.objectives.neural.build import Given, Learner, fill_lazy_layers
from fedepo.objectives.neural.clients import TorchClients
from fedepo.objectives.neural.deferred import Findings, HeldRows, gathered
from fedepo.objectives.parts import Part, Parts
from fedepo.randomness import Purpose, stream
from fedepo.splits import TRAIN


class _Trial(NamedTuple):
    """What the driver learns from one part."""

    padded: bool
    rows: int
    client: str
    findings: Findings
    headers: list[Header]
    #: Zeros, in the shapes of one row's inputs and target.
    blank: tuple[Nest, Nest]
    total_weight: float


def callable_clients(
    learner: Learner, names: Sequence[str], parts: Parts, run_seed: int
) -> TorchClients:
    """What `Learner.clients` gives, from parts whose sources are `Given.by_client`."""
    trials = _agreed(parts.ask(_try, learner))
    parts.ask(_hold, sum(each.total_weight for each in trials) / sum(each.rows for each in trials))
    # The part with the most rows has seen the most of the loss.
    trials.sort(key=lambda each: (each.padded, each.rows), reverse=True)
    with ambient.pinned(learner.default_dtype):
        blank = ArrayRows(*trials[0].blank, np.arange(2))
        fill_lazy_layers(learner.module, blank, names, learner.seed)
        found = Findings.merged([each.findings for each in trials])
        return gathered(parts, names, learner.module, learner.l2, found, run_seed)


def _agreed(answers: Sequence[_Trial | tuple[list[str], InputError]]) -> list[_Trial]:
    trials = [each for each in answers if isinstance(each, _Trial)]
    for names, error in (each for each in answers if not isinstance(each, _Trial)):
        if trials and 'client "' not in str(error):
            raise InputError(f"client {listing(names)}: {error}")
        raise error
    check_columns(header for each in trials for header in each.headers)
    padded = any(each.padded for each in trials)
    check_shapes({f'client "{each.client}"': each.blank for each in trials}, padded)
    losses = {type(each.findings.criterion.module).__name__: each.client for each in trials}
    if len(losses) > 1:
        needs = " and ".join(f'{loss} for client "{name}"' for loss, name in losses.items())
        raise InputError(f"the targets suggest {needs}. Give a loss, or targets of one dtype.")
    return trials


def _try(part: Part, learner: Learner) -> _Trial | tuple[list[str], InputError]:
    """The global generators are seeded by client, so that every call draws the same numbers."""
    names, own = list(part.sources), []
    with ambient.pinned(learner.default_dtype):
        for name, (place, entries) in part.sources.items():
            rng.seed_all(int(stream(learner.seed, Purpose.DATA, client=place).integers(2**32)))
            own.append(entries.map(called, [name]))
        given = Given.joined(own)
        try:
            clients, reader = learner.read(given)
        except InputError as error:
            part.state = error
            return names, error
        part.state = given, clients, reader
        train = _unweighted(clients.data[TRAIN])
        row = train.take(slice(0, 1))
        x, y = (
            nest_map(lambda each: np.zeros_like(each.numpy()), side)
            for side in (row.inputs, row.targets)
        )
        return _Trial(
            any(rows.padded for rows in clients.data.values()),
            int(train.offsets[-1]),
            names[0],
            Findings.of(clients),
            columns_of(given.splits),
            (x, y),
            sum(map(np.sum, given.weights_of(train, TRAIN))) if given.weights else 0.0,
        )


def _hold(part: Part, mean_weight: float) -> None:
    if isinstance(part.state, InputError):  # on a replacement, whose answers nobody reads
        raise part.state
    given, clients, reader = part.state
    data = {split: _unweighted(rows) for split, rows in clients.data.items()}
    with ambient.pinned(clients.default_dtype):
        digests = {
            split: [digest_of(entry, name, reader) for name, entry in own.items()]
            for split, own in given.splits.items()
            if own
        }
    if given.weights:
        weights = zip(digests[TRAIN], given.weights_of(data[TRAIN], TRAIN), strict=True)
        digests[TRAIN] = [of_rows + digest([own]) for of_rows, own in weights]
        clients = replace(clients, data=given.weighted(data, reader.dtype, mean_weight))
    part.state = HeldRows.of(clients, digests)


def _unweighted(rows: Rows) -> Rows:
    return rows.source if isinstance(rows, WeightedRows) else rows
