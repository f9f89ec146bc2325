"""The keyword options that `minimize` and `train` share."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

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


def split(rounds: int, options: Mapping[str, Any]) -> tuple[Plan, Engine]:
    """The options, checked and sorted into what is run and where."""
    for key in options.keys() - Options.__annotations__.keys():
        raise InputError(f'unknown argument "{key}". {suggest(key, Options.__annotations__)}')
    plan = {key: value for key, value in options.items() if key in Plan.field_names()}
    engine = {key: value for key, value in options.items() if key not in plan}
    return Plan(rounds=rounds, **plan), Engine(**engine)
