"""Reads the clients that a user gives in Python, in a list or by name."""

from collections.abc import Iterable, Mapping
from typing import Any

from fedepo.errors import InputError, suggest
from fedepo.objectives.functions import Objective

#: For each client a torch Dataset, or a pair (x, y) of arrays, tensors or pandas objects.
Data = Mapping[Any, Any] | Iterable[Any]


def objectives_by_name(
    objectives: Iterable[Objective] | Mapping[str, Objective],
) -> tuple[list[Objective], list[str]]:
    if isinstance(objectives, Mapping):
        functions, names = list(objectives.values()), [str(name) for name in objectives]
    elif isinstance(objectives, Iterable):
        functions = list(objectives)
        names = [f"client-{client}" for client in range(len(functions))]
    else:
        raise InputError("objectives should be a list with one callable per client.")
    if not functions:
        raise InputError("objectives is empty. Give one callable per client.")
    for name, function in zip(names, functions, strict=True):
        if not callable(function):
            raise InputError(f'the objective of client "{name}" is not callable: {function!r}.')
    return functions, names


def by_name(clients: Data) -> dict[str, Any]:
    if isinstance(clients, Mapping):
        named = {str(name): data for name, data in clients.items()}
        if len(named) < len(clients):
            raise InputError('clients has two names that read the same, such as 1 and "1".')
    else:
        named = {f"client-{k}": data for k, data in enumerate(_listed(clients, "clients"))}
    if not named:
        raise InputError("clients is empty. Give one Dataset or one pair (x, y) per client.")
    return named


def held_out_by_name(sets: Data | None, split: str, names: list[str]) -> dict[str, Any]:
    if sets is None:
        return {}
    if isinstance(sets, Mapping):
        named = {str(name): data for name, data in sets.items()}
        for name in named.keys() - set(names):
            raise InputError(f'{split}: no client "{name}". {suggest(name, names)}')
        return named
    sets = _listed(sets, split)
    if len(sets) != len(names):
        raise InputError(
            f"{split} has {len(sets)} entries, but there are {len(names)} clients. "
            f"Write None for a client without a {split} set."
        )
    return dict(zip(names, sets, strict=True))


def _listed(given: Any, key: str) -> list[Any]:
    # A Dataset or a DataLoader iterates too, but over samples or batches.
    one_set = any(kind.__module__.startswith("torch.") for kind in type(given).__mro__)
    if isinstance(given, Iterable) and not one_set:
        entries = list(given)
        if not any(hasattr(entry, "__array__") for entry in entries):
            return entries
    raise InputError(
        f"{key} should be a dict or a list with one Dataset or one pair (x, y) per client, "
        'such as {"north": (x1, y1), "south": (x2, y2)}.'
    )
