"""Figure 2: all the trials as Ray tasks, and then the winners' timings, one at a time."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, Literal

import pandas as pd
from threadpoolctl import threadpool_limits

from fedepo.engine.distributed.cluster import cluster
from fedepo.errors import RunError
from fedepo.studies.paper.instances import FAMILIES
from fedepo.studies.paper.protocol import Protocol
from fedepo.studies.paper.replicate import Outcome, Replicate, run_replicate, time_winner

#: (done, total, a few words on how it stands)
Progress = Callable[[int, int, str], None]

_TUNED = ("step_size", "penalty", "temperature")
_POLL_SECONDS, _QUIET_SECONDS = 1.0, 60.0


def measure(
    protocol: Protocol,
    backend: Literal["ray", "local"] = "ray",
    progress: Progress = lambda *_: None,
) -> pd.DataFrame:
    """One row per trial and algorithm."""
    # The gap trials are much the longest. Starting with them keeps every core busy to the end.
    trials = [
        Replicate(family, clients, number)
        for number, clients, family in product(range(protocol.trials), protocol.clients, FAMILIES)
    ]
    finished: list[list[Outcome]] = []
    progress(0, len(trials), "trials")
    for outcomes in (_on_ray if backend == "ray" else _here)(trials, protocol):
        finished.append(outcomes)
        progress(len(finished), len(trials), "trials")

    rows = []
    with threadpool_limits(1):
        for done, outcomes in enumerate(sorted(finished, key=lambda each: each[0].trial), 1):
            rows += [_row(outcome, time_winner(outcome, protocol)) for outcome in outcomes]
            progress(done, len(trials), "timings")
    return pd.DataFrame(rows)


def _here(trials: list[Replicate], protocol: Protocol) -> Iterator[list[Outcome]]:
    return (run_replicate(trial, protocol) for trial in trials)


def _on_ray(trials: list[Replicate], protocol: Protocol) -> Iterator[list[Outcome]]:
    import ray

    from fedepo.engine.distributed.resources import Wait, availability, log

    with cluster():
        task = ray.remote(run_replicate)
        pending = [task.remote(trial, protocol) for trial in trials]
        silence = Wait(_QUIET_SECONDS)
        try:
            while pending:
                ready, pending = ray.wait(pending, timeout=_POLL_SECONDS)
                if ready:
                    silence = Wait(_QUIET_SECONDS)
                    yield ray.get(ready[0])
                elif silence.due():
                    state = availability("CPU")
                    log.warning("No trial has ended for %.0f s: %s.", silence.seconds, state)
        except ray.exceptions.RayError as error:
            raise RunError(f"a trial failed: {getattr(error, 'cause', error)}") from error
        finally:
            for unwanted in pending:  # the cluster may be the caller's, and live on
                ray.cancel(unwanted)


def _row(outcome: Outcome, seconds: float) -> dict[str, Any]:
    measured = {
        key: value for key, value in vars(outcome).items() if key not in ("trial", "winner")
    }
    return {
        "family": outcome.trial.family,
        "clients": outcome.trial.clients,
        "trial": outcome.trial.number,
        "algorithm": outcome.winner.name,
        **{key: getattr(outcome.winner, key, None) for key in _TUNED},
        "seconds": seconds,
        **measured,
    }
