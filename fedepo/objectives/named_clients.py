"""Reads the clients that a user gives in Python, in a list or by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fedepo.errors import InputError, suggest
from fedepo.objectives.functions import Objective

#: For each client a Dataset, a DataLoader, a pair (x, y), or a callable that returns one.
Data = Mapping[Any, Any] | Iterable[Any]


def is_loader(given: Any) -> bool:
    """Whether it is a callable that returns data, and is no Dataset itself."""
    return callable(given) and not hasattr(given, "__len__")


def is_labelled(given: Any) -> bool:
    """Whether it is a mapping, or a pandas object whose index is not just 0, 1, 2, …"""
    if hasattr(given, "iloc"):
        return list(given.index) != list(range(len(given)))
    return isinstance(given, Mapping)


def by_label(given: Any, key: str, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """The entries of a mapping or a pandas Series by client. None if they go by position.

    A Series whose labels are not text goes by position only if they cannot be these `names`.
    """
    if not (isinstance(given, Mapping) or (hasattr(given, "iloc") and given.ndim == 1)):
        return None
    labels, values = [label for label, _ in given.items()], [value for _, value in given.items()]
    named = dict(zip(map(str, labels), values, strict=True))
    if not (isinstance(given, Mapping) or all(isinstance(label, str) for label in labels)):
        numbered = {f"client-{label}": value for label, value in named.items()}
        if numbered.keys() == set(names):
            named = numbered
        elif not named.keys() <= set(names) and not (
            is_labelled(given) and (not names or named.keys() & set(names))
        ):
            return None
    if len(named) < len(labels):
        raise InputError(f'{key} has two names that read the same, such as 1 and "1".')
    return named


def objectives_by_name(
    objectives: Iterable[Objective] | Mapping[str, Objective],
) -> tuple[list[Objective], list[str]]:
    if (named := by_label(objectives, "objectives")) is not None:
        functions, names = list(named.values()), list(named)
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
    if (named := by_label(clients, "clients")) is None:
        named = {f"client-{k}": data for k, data in enumerate(_listed(clients, "clients"))}
    if not named:
        raise InputError("clients is empty. Give one Dataset or one pair (x, y) per client.")
    return named


def held_out_by_name(sets: Data | None, split: str, names: list[str]) -> dict[str, Any]:
    if sets is None:
        return {}
    if (named := by_label(sets, split, names)) is not None:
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


def per_row_by_name(given: Data | None, key: str, names: list[str]) -> dict[str, Any]:
    """Weights or groups, which a client has one of for each row."""
    if given is None or by_label(given, key, names) is not None:
        return held_out_by_name(given, key, names)
    if not (isinstance(given, Sequence) and len(given) == len(names)):
        raise InputError(
            f"{key} should be a dict by client, or a list for the {len(names)} clients, "
            "with one value for each of a client's rows."
        )
    return dict(zip(names, given, strict=True))


def _listed(given: Any, key: str) -> list[Any]:
    # A Dataset or a DataLoader iterates too, but over samples or batches.
    one_set = any(
        kind.__module__.startswith(("torch.", "datasets.arrow_")) for kind in type(given).__mro__
    )
    if isinstance(given, Iterable) and not one_set:
        entries = list(given)
        if not any(hasattr(entry, "__array__") for entry in entries):
            return entries
    raise InputError(
        f"{key} should be a dict or a list with one Dataset or one pair (x, y) per client, "
        'such as {"north": (x1, y1), "south": (x2, y2)}.'
    )
