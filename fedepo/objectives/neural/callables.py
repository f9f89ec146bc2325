"""Clients that are callables. Each is called where it will compute, and checked there."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch.utils._pytree import keystr, tree_leaves_with_path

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
    #: The paths in those at which its training rows have floats, and at which some split has none.
    floats: set[str]
    integers: set[str]


#: A part's clients, and why the model does not take their data.
_Refusal = tuple[list[str], InputError]


def callable_clients(
    learner: Learner, names: Sequence[str], parts: Parts, run_seed: int
) -> TorchClients:
    """What `Learner.clients` gives, from parts whose sources are `Given.by_client`."""
    parts.ask(_call, learner)
    answers = parts.ask(_try, learner)
    # In one array, a client's integers would have become floats beside the others' floats.
    floats = frozenset().union(*(each.floats for each in answers if isinstance(each, _Trial)))
    if floats and any(not isinstance(each, _Trial) or each.integers & floats for each in answers):
        answers = parts.ask(_try, learner._replace(reader=replace(learner.reader, promoted=floats)))
    trials = _agreed(answers)
    parts.ask(_hold, sum(each.total_weight for each in trials) / sum(each.rows for each in trials))
    # First the part that has seen the most of the loss.
    trials.sort(key=lambda x: (x.padded, x.findings.criterion.sums, x.rows), reverse=True)
    with ambient.pinned(learner.default_dtype):
        blank = ArrayRows(*trials[0].blank, np.arange(2))
        fill_lazy_layers(learner.module, blank, names, learner.seed)
        found = Findings.merged([each.findings for each in trials])
        return gathered(parts, names, learner.module, learner.l2, found, run_seed)


def _agreed(answers: Sequence[_Trial | _Refusal]) -> list[_Trial]:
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
        raise InputError(f"the targets suggest {needs}. Give a loss.")
    return trials


def _call(part: Part, learner: Learner) -> None:
    """The global generators are seeded by client, so that every call draws the same numbers."""
    own = []
    with ambient.pinned(learner.default_dtype):
        for name, (place, entries) in part.sources.items():
            rng.seed_all(int(stream(learner.seed, Purpose.DATA, client=place).integers(2**32)))
            own.append(entries.map(called, [name]))
    part.state = Given.joined(own), None


def _try(part: Part, learner: Learner) -> _Trial | _Refusal:
    names, given = list(part.sources), part.state[0]
    try:
        clients, reader = learner.read(given)
    except InputError as error:
        part.state = given, error
        return names, error
    part.state = given, (clients, reader)
    train = _unweighted(clients.data[TRAIN])
    with ambient.pinned(learner.default_dtype):
        blanks = {split: _blank(_unweighted(rows)) for split, rows in clients.data.items()}
        return _Trial(
            any(rows.padded for rows in clients.data.values()),
            int(train.offsets[-1]),
            names[0],
            Findings.of(clients),
            columns_of(given.splits),
            blanks[TRAIN],
            sum(map(np.sum, given.weights_of(train, TRAIN))) if given.weights else 0.0,
            _paths(blanks[TRAIN], "f"),
            {path for blank in blanks.values() for path in _paths(blank, "iub")},
        )


def _blank(rows: Rows) -> tuple[Nest, Nest]:
    row = rows.take(slice(0, 1))
    x, y = (
        nest_map(lambda x: np.zeros_like(x.numpy()), side) for side in (row.inputs, row.targets)
    )
    return x, y


def _paths(blank: tuple[Nest, Nest], kinds: str) -> set[str]:
    return {keystr(path) for path, x in tree_leaves_with_path(blank) if x.dtype.kind in kinds}


def _hold(part: Part, mean_weight: float) -> None:
    given, outcome = part.state
    if isinstance(outcome, InputError):  # on a replacement, whose answers nobody reads
        raise outcome
    clients, reader = outcome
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
