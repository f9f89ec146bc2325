"""The keyword options that `minimize` and `train` share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine.job import Engine, Plan
from fedepo.errors import InputError, suggest
from fedepo.runs.scenario import RunConfig


class Options(TypedDict, total=False):
    """They mean what the scenario keys of the same names mean."""

    seed: int
    tolerance: float | None
    batch_size: int | None
    clients_per_round: int | None
    client_dropout: float
    evaluate_every: int | None
    backend: Literal["ray", "local"]
    actors: Literal["auto", "per-client"] | int
    address: str | None
    device: str
    threads: int | None
    fuse: bool
    timeout: float
    restarts: int
    checkpoint_seconds: float
    cpus: int | None
    gpus: int | None


def run_config(
    algorithm: Algorithm | None, rounds: int, options: Mapping[str, Any], caller: Callable[..., Any]
) -> RunConfig:
    """The options, checked and sorted into what is run and where."""
    for key in options.keys() - Options.__annotations__.keys():
        raise InputError(f'unknown argument "{key}". {_hint(key, caller)}')
    plan = {key: value for key, value in options.items() if key in Plan.field_names()}
    engine = {key: value for key, value in options.items() if key not in plan}
    algorithm = EPOALPlus() if algorithm is None else algorithm
    return RunConfig(plan=Plan(rounds=rounds, **plan), algorithm=algorithm, engine=Engine(**engine))


def _hint(key: str, caller: Callable[..., Any]) -> str:
    for kind in ALGORITHMS.values():
        if key in kind.field_names():
            example = f"algorithm=fedepo.{kind.__name__}({key}=…)"
            return f"It is a setting of the algorithm, as in {example}."
    parameters = inspect.signature(caller).parameters.values()
    named = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    return suggest(key, [*named, *Options.__annotations__])
