"""The description of one run: what to solve, for how long, and where."""

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats
from fedepo.errors import InputError, suggest
from fedepo.objectives.base import Clients
from fedepo.settings import Count, Fraction, Natural, Positive, Settings, check

#: One positive number per client, or numbers by client name, where 1 is the default.
Preference = Sequence[float] | Floats | Mapping[Any, float] | None


@dataclass(frozen=True, kw_only=True)
class Plan(Settings):
    """The settings of a run that do not belong to one algorithm."""

    seed: Natural = 0
    rounds: Natural = 300
    #: Stop as converged at this accuracy. Each algorithm says what it measures.
    tolerance: Positive | None = None
    #: Rows per client and step. By default all of them.
    batch_size: Count | None = None
    #: Clients sampled in each round. By default all of them.
    clients_per_round: Count | None = None
    #: The chance that a client misses a round.
    client_dropout: Fraction = 0.0
    #: Rounds between exact evaluations for the history, where a round does not give one free.
    #: By default 1, or 20 if the run has batches, sampling or dropout.
    evaluate_every: Count | None = None


@dataclass(frozen=True, kw_only=True)
class Engine(Settings):
    """Where a run computes. These settings change no result beyond rounding."""

    backend: Literal["ray", "local"] = "ray"
    actors: Literal["auto", "per-client"] | Count = "auto"
    #: A running Ray cluster to join: "auto" or "host:port".
    address: str | None = None
    device: str = "cpu"
    #: Threads per actor, or in all for the local back end. By default the cores are shared out.
    threads: Count | None = None
    #: Seconds that an actor may take over one request.
    timeout: Positive = 600.0
    #: How often an actor is replaced within one round before the run ends.
    restarts: Natural = 3
    #: Seconds between checkpoints, for a run that has a folder.
    checkpoint_seconds: Positive = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.backend == "local" and self.address is not None:
            raise InputError('address names a Ray cluster, but the back end is "local".')


@dataclass(frozen=True)
class Job:
    """All that the server knows. It holds no client's data."""

    algorithm: Algorithm
    w0: Floats
    plan: Plan
    setting: Setting
    #: Whether the clients hold rows, and so have more to report than their losses.
    has_rows: bool


def make_job(
    clients: Clients, w0: Floats, algorithm: Algorithm, preference: Preference, plan: Plan
) -> Job:
    """Check the parts against each other, before anything starts."""
    count = len(clients.names)
    if not isinstance(algorithm, Algorithm):
        raise InputError(
            f"algorithm should be an instance such as fedepo.EPOAL(0.1, 1.0), not {algorithm!r}."
        )
    if plan.clients_per_round is not None and plan.clients_per_round > count:
        raise InputError(
            f"clients_per_round is {plan.clients_per_round}, but there are {count} clients."
        )
    if plan.batch_size is not None and not clients.has_rows:
        raise InputError("batch_size needs clients with rows of data, but these are functions.")
    partial = plan.client_dropout > 0 or (plan.clients_per_round or count) < count
    noisy = (
        partial
        or clients.noisy
        or (plan.batch_size is not None and plan.batch_size < clients.sizes.max())
    )
    setting = Setting(
        names=clients.names,
        preference=_preference(preference, clients.names),
        sizes=clients.sizes,
        rounds=plan.rounds,
        exact=not noisy,
        partial=partial,
        precision=float(np.finfo(clients.dtype).eps),
        convexity=clients.convexity,
        tolerance=plan.tolerance,
        batch_size=plan.batch_size,
    )
    if noisy and plan.tolerance is not None:
        raise InputError(
            "tolerance cannot be honoured with batches, sampling or dropout, where one small "
            "step says nothing about convergence. Remove it, and set rounds."
        )
    algorithm.check(setting)
    return Job(algorithm, w0, plan, setting, clients.has_rows)


def plain_preference(given: Any) -> list[Any] | dict[str, Any]:
    """A preference in Python's own types, as TOML can hold it. Its numbers are checked later."""
    # A pandas Series is no Mapping, but to read a labelled one by position would swap clients.
    labelled = hasattr(given, "items") and all(isinstance(name, str) for name, _ in given.items())
    if labelled or isinstance(given, Mapping):
        return {str(name): _native(value) for name, value in given.items()}
    if not isinstance(given, str | Set):
        with suppress(TypeError):
            return [_native(value) for value in _native(given)]
    raise InputError(
        f"preference should have one number per client, in order or by name, not {given!r}."
    )


def _native(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _preference(given: Preference, names: Sequence[str]) -> Floats:
    if given is None:
        return np.ones(len(names))
    values = plain_preference(given)
    if isinstance(values, dict):
        if unknown := sorted(values.keys() - set(names)):
            raise InputError(f'preference: no client "{unknown[0]}". {suggest(unknown[0], names)}')
        values = [values.get(name, 1.0) for name in names]
    if len(values) != len(names):
        raise InputError(
            f"preference has {len(values)} entries, but there are {len(names)} clients."
        )
    return np.array(
        [
            value
            if isinstance(value, float) and 0 < value < np.inf
            else check(f'preference of client "{name}"', value, Positive)
            for name, value in zip(names, values, strict=True)
        ],
        dtype=np.float64,
    )
