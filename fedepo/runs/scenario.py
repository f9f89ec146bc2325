"""A scenario: the validated description of a run, and its form as TOML tables."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from fedepo import plugins
from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.data.base import Source
from fedepo.data.partitions import PARTITIONS, Partition
from fedepo.data.registry import SOURCES
from fedepo.engine.job import Engine, Plan, Preference, plain_preference
from fedepo.errors import InputError, lookup, suggest
from fedepo.objectives.anchors import FAMILIES, AnchorFamily
from fedepo.objectives.models import Model, model_from_table
from fedepo.runs.comparison import Comparison
from fedepo.settings import Settings

#: Each section, with the key that chooses its kind.
SECTIONS = {
    "data": "source",
    "partition": "kind",
    "model": "kind",
    "algorithm": "name",
    "engine": None,
    "compare": None,
}
_DTYPES = ("float32", "float64")

Kind = TypeVar("Kind", bound=Settings)


@dataclass(frozen=True)
class Scenario:
    """Everything that decides a run's result, and the engine that computes it."""

    plan: Plan
    dtype: str
    preference: Preference
    data: Source | AnchorFamily
    partition: Partition | None
    #: None for the synthetic families, which are objectives without data.
    model: Model | None
    algorithm: Algorithm
    engine: Engine
    compare: Comparison | None = None
    #: How to find the algorithm again: its registered name, or `module:Class`.
    algorithm_name: str | None = None

    def using(self, algorithm: Algorithm) -> "Scenario":
        """This scenario with another algorithm."""
        name = self.algorithm_name if type(algorithm) is type(self.algorithm) else None
        return dataclasses.replace(self, algorithm=algorithm, algorithm_name=name)

    def to_table(self) -> dict[str, Any]:
        """The TOML form, with every default filled in."""
        table: dict[str, Any] = self.plan.to_table() | {"dtype": self.dtype}
        if self.preference is not None:
            table["preference"] = self.preference
        for section, selector in SECTIONS.items():
            if (settings := getattr(self, section)) is not None:
                table[section] = (
                    {selector: settings.name} if selector else {}
                ) | settings.to_table()
        table["algorithm"]["name"] = self.algorithm_name or _reference(self.algorithm)
        return table


def from_table(table: Mapping[str, Any], folder: Path) -> Scenario:
    """Validate a scenario's tables. Relative paths are taken from `folder`."""
    known = [*Plan.field_names(), "dtype", "preference", *SECTIONS]
    for key in table:
        if key not in known:
            raise InputError(f'unknown key "{key}". {_hint(key, known)}')
        if key in SECTIONS and not isinstance(table[key], Mapping):
            inside = f"{key}.{SECTIONS[key] or '<key>'}"
            raise InputError(f"{key} should be a table, such as [{key}] with {inside}.")
    sections = {section: dict(table.get(section, {})) for section in SECTIONS}
    if (dtype := table.get("dtype", "float32")) not in _DTYPES:
        raise InputError(f'dtype should be "float32" or "float64", but is {dtype!r}.')

    sources: dict[str, type[Source | AnchorFamily]] = {**SOURCES, **FAMILIES}
    if "source" not in sections["data"]:
        raise InputError(f"data.source is required. {suggest('', sources)}")
    data = _with_paths(_chosen("data", sections["data"], sources), folder)
    if isinstance(data, AnchorFamily):
        for section in ("partition", "model"):
            if sections[section]:
                raise InputError(f'[{section}] does not apply to "{data.name}", which has no data.')
    partition = {"kind": "dirichlet"} | sections["partition"]
    algorithm_name, algorithm = algorithm_from_table(sections["algorithm"], folder)
    return Scenario(
        plan=Plan.from_table({key: table[key] for key in Plan.field_names() if key in table}),
        dtype=dtype,
        preference=plain_preference(table["preference"]) if "preference" in table else None,
        data=data,
        partition=_chosen("partition", partition, PARTITIONS) if sections["partition"] else None,
        model=model_from_table(sections["model"], folder) if isinstance(data, Source) else None,
        algorithm=algorithm,
        engine=Engine.from_table(sections["engine"], "engine"),
        compare=Comparison.from_table(sections["compare"], "compare")
        if "compare" in table
        else None,
        algorithm_name=algorithm_name,
    )


def algorithm_class(name: str, folder: Path, key: str) -> tuple[str, type[Algorithm]]:
    """A registered algorithm or the user's `module:Class`, with a name that finds it again."""
    if not isinstance(name, str) or ":" not in name:
        return name, lookup(key, name, ALGORITHMS)
    reference = plugins.anchor(name, folder)
    found = plugins.load(reference, key)
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise InputError(f'{key}: "{name}" is not a subclass of fedepo.Algorithm.')
    return reference, found


def algorithm_from_table(table: Mapping[str, Any], folder: Path) -> tuple[str, Algorithm]:
    """The algorithm of an `[algorithm]` table, with a name that finds its class again."""
    settings = dict(table)
    name, kind = algorithm_class(settings.pop("name", EPOALPlus.name), folder, "algorithm.name")
    for key in (settings.keys() - kind.field_names()) & set(Plan.field_names()):
        raise InputError(f'unknown key "algorithm.{key}". It belongs at the top, as "{key}".')
    return name, kind.from_table(settings, "algorithm")


def _chosen(section: str, table: dict[str, Any], kinds: Mapping[str, type[Kind]]) -> Kind:
    selector = str(SECTIONS[section])
    settings = {key: value for key, value in table.items() if key != selector}
    return lookup(f"{section}.{selector}", table[selector], kinds).from_table(settings, section)


def _with_paths(settings: Kind, folder: Path) -> Kind:
    def absolute(path: Any) -> Any:
        if isinstance(path, tuple):
            return tuple(absolute(each) for each in path)
        # Path.expanduser would raise for a file whose name starts with a tilde.
        return path and str((folder / os.path.expanduser(path)).resolve())  # noqa: PTH111

    paths = {key: absolute(getattr(settings, key)) for key in settings.paths}
    return dataclasses.replace(settings, **paths)


def _reference(algorithm: Algorithm) -> str:
    kind = type(algorithm)
    registered = ALGORITHMS.get(kind.name) is kind
    module = kind.__module__.replace("__mp_main__", "__main__")  # the same script, spawned
    return kind.name if registered else f"{module}:{kind.__qualname__}"


def _hint(key: str, known: list[str]) -> str:
    if key in Engine.field_names():
        return f'Did you mean "engine.{key}"?'
    if any(key in kind.field_names() for kind in ALGORITHMS.values()):
        return f'Did you mean "algorithm.{key}"?'
    return suggest(key, known)
