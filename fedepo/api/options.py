"""The keyword options that `minimize` and `train` share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

from fedepo.algorithms.registry import ALGORITHMS
from fedepo.engine.job import Engine, Plan
from fedepo.errors import InputError, suggest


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
    timeout: float
    restarts: int


def split(
    rounds: int, options: Mapping[str, Any], caller: Callable[..., Any] | None = None
) -> tuple[Plan, Engine]:
    """The options, checked and sorted into what is run and where."""
    for key in options.keys() - Options.__annotations__.keys():
        raise InputError(f'unknown argument "{key}". {_hint(key, caller)}')
    plan = {key: value for key, value in options.items() if key in Plan.field_names()}
    engine = {key: value for key, value in options.items() if key not in plan}
    return Plan(rounds=rounds, **plan), Engine(**engine)


def _hint(key: str, caller: Callable[..., Any] | None) -> str:
    for kind in ALGORITHMS.values():
        if key in kind.field_names():
            example = f"algorithm=fedepo.{kind.__name__}({key}=…)"
            return f"It is a setting of the algorithm, as in {example}."
    parameters = inspect.signature(caller).parameters.values() if caller else ()
    named = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    return suggest(key, [*named, *Options.__annotations__])
