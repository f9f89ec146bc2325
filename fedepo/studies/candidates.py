"""Who takes part in a comparison, and with which settings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import length_hint
from pathlib import Path
from typing import Any, get_type_hints

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.registry import ALGORITHMS, compared_by_default
from fedepo.config import Positive, check
from fedepo.errors import InputError, listing, shown
from fedepo.runs.comparison import LOCAL_TRAINING, Comparison
from fedepo.runs.scenario import algorithm_class
from fedepo.studies.grid import SearchSpace, grid

#: A name or `file.py:Class`; a class, to be tuned; or an instance, to run as it is.
Choice = str | type[Algorithm] | Algorithm
Choices = Sequence[Choice] | Mapping[str, Choice]

_MOST_TRIALS = 10_000_000


@dataclass(frozen=True)
class Candidate:
    """One row of a comparison."""

    label: str
    #: With its fixed settings. A trial lays `shared` and one of the `points` over them.
    algorithm: Algorithm
    fixed: Mapping[str, Any]
    shared: Mapping[str, int] = field(default_factory=dict)
    space: SearchSpace = field(default_factory=dict)
    points: Sequence[Mapping[str, float]] = ()
    #: Whether the user asked for it, as opposed to getting it by default.
    named: bool = True

    def description(self) -> dict[str, Any]:
        """As JSON data."""
        fixed = {
            key: value if isinstance(value, str | int | float) else _text(value)
            for key, value in {**self.fixed, **self.shared}.items()
        }
        return {"class": type(self.algorithm).__name__, "fixed": fixed, "search": dict(self.space)}


def candidates_of(
    comparison: Comparison,
    chosen: Choices | None,
    home: Path,
    unit: str = "client",
    begun_with: Sequence[str] | None = None,
) -> tuple[list[Candidate], list[str]]:
    """The candidates, and notes on what the scenario sets for others. `home` is its folder.

    `begun_with` are the labels of a stored comparison, which take the place of today's defaults.
    """
    settings, search = comparison.settings or {}, comparison.search or {}
    if chosen is None:
        chosen = comparison.algorithms
    variants = [label for label, table in settings.items() if "name" in table]
    everyone = list(dict.fromkeys([*compared_by_default(unit), *variants]))
    if begun_with is not None:
        everyone = [label for label in begun_with if label in ALGORITHMS or label in variants]
    count = length_hint(everyone if chosen is None else chosen) or 1
    if (trials := count * comparison.seeds * (comparison.grid_size + 1)) > _MOST_TRIALS:
        raise InputError(
            f"algorithms × compare.seeds × (compare.grid_size + 1) is {trials:,}, but the limit "
            f"is {_MOST_TRIALS:,}. Lower one of them."
        )
    candidates: dict[str, Candidate] = {}
    for label, choice in _labelled(everyone if chosen is None else chosen):
        candidate = _candidate(label, choice, comparison, home, named=chosen is not None)
        if candidate.label in candidates:
            raise InputError(
                f'algorithms: "{candidate.label}" is there twice. For two variants, label them: '
                "with a table under [compare.settings], or in Python with a dict."
            )
        candidates[candidate.label] = candidate
    if not candidates:
        raise InputError("algorithms is empty. Name some, or leave it out to compare them all.")

    notes = []
    if absent := [label for label in {**settings, **search} if label not in candidates]:
        for label in absent:  # a misspelt name is an error, not an absence
            key = f"compare.{'settings' if label in settings else 'search'}.{label}"
            algorithm_class(settings.get(label, {}).get("name", label), home, key)
        notes.append(f"[compare] has settings for {listing(absent)}, left out of this study.")
    if (shared := _shared(comparison)) and not any(each.shared for each in candidates.values()):
        notes.append(f"compare.{next(iter(shared))} applies to none of these algorithms.")
    return list(candidates.values()), notes


def _labelled(chosen: Choices) -> Iterator[tuple[str | None, Choice]]:
    if isinstance(chosen, Mapping):
        return ((str(label), choice) for label, choice in chosen.items())
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        raise InputError(
            f'algorithms should be a list, such as ["afl", "fedavg"], not {shown(chosen)}.'
        )
    return ((None, choice) for choice in chosen)


def _candidate(
    label: str | None, choice: Choice, comparison: Comparison, home: Path, named: bool
) -> Candidate:
    settings, search = comparison.settings or {}, comparison.search or {}
    if isinstance(choice, Algorithm):
        label = label or _name(type(choice))
        if label in settings or label in search:
            raise InputError(
                f'[compare] has settings for "{label}", but an instance runs as it is. '
                "Pass its class, or give it another label with a dict."
            )
        return Candidate(label, choice, choice.to_table())
    if isinstance(choice, str):
        name = settings.get(choice, {}).get("name", choice)
        kind = algorithm_class(name, home, "compare.algorithms")[1]
        key = _name(kind) if ":" in choice and choice not in {**settings, **search} else choice
    elif isinstance(choice, type) and issubclass(choice, Algorithm):
        kind, key = choice, label or _name(choice)
    else:
        raise InputError(
            f"algorithms: {shown(choice)} is not a name, a subclass of fedepo.Algorithm or an "
            "instance."
        )
    fixed = {field: value for field, value in settings.get(key, {}).items() if field != "name"}
    space = _space(kind, fixed, search.get(key, {}), f"compare.search.{key}")
    space = space if comparison.grid_size else {}
    whole = {field for field, hint in get_type_hints(kind).items() if hint in (int, int | None)}
    points = [
        {field: round(value) if field in whole else value for field, value in point.items()}
        for point in grid(space, comparison.grid_size)
    ]
    trains = set(LOCAL_TRAINING) & set(kind.field_names())
    # Local steps would cost epo-al-plus its certificate, so it takes them only when told itself.
    follows = trains and not trains & {*fixed, *space} and not issubclass(kind, EPOALPlus)
    shared = _shared(comparison) if follows else {}
    built = [_built(kind, fixed | point, shared, key) for point in points or [{}]]
    return Candidate(label or key, built[0], fixed, shared, space, points, named or key in settings)


def _built(
    kind: type[Algorithm], own: Mapping[str, Any], shared: Mapping[str, int], label: str
) -> Algorithm:
    """A fault in its own settings is bad input. If it refuses the shared ones, its row says so."""
    try:
        return kind.from_table({**own, **shared})
    except InputError:
        return kind.from_table(own, f"compare.settings.{label}")


def _space(
    kind: type[Algorithm], fixed: Mapping[str, Any], ranges: Mapping[str, Any], section: str
) -> SearchSpace:
    for key in ranges.keys() & fixed.keys():
        raise InputError(f"{section}.{key} is also fixed in compare.settings. Give one.")
    space = {}
    for key, ends in {**kind.search_space, **ranges}.items():
        if key not in kind.field_names():
            kind.from_table({key: ends}, section)  # raises, and suggests the nearest field
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"{section}.{key} should be [low, high], but is {shown(ends)}.")
        low, high = (check(f"{section}.{key}", end, Positive) for end in ends)
        if low >= high:
            raise InputError(f"{section}.{key} should be [low, high], but is {list(ends)}.")
        if key not in fixed:
            space[key] = (low, high)
    return space


def _shared(comparison: Comparison) -> dict[str, int]:
    return {key: value for key in LOCAL_TRAINING if (value := getattr(comparison, key))}


def _name(kind: type[Algorithm]) -> str:
    """A subclass of a built-in rule must not pass for it."""
    return vars(kind).get("name") or kind.__name__


def _text(value: Any) -> str:
    """A function's repr holds its address, which would change from one process to the next."""
    return getattr(value, "__qualname__", None) or repr(value)
