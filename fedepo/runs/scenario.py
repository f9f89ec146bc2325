"""A scenario: the validated description of a run, and its form as TOML tables."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from fedepo import plugins
from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.config import Config, at_most, check
from fedepo.data.base import Source
from fedepo.data.partitions import PARTITIONS, Partition
from fedepo.data.registry import SOURCES
from fedepo.engine.job import Engine, Plan
from fedepo.errors import InputError, lookup, shown, suggest
from fedepo.metrics.resolve import resolve_metrics
from fedepo.objectives.anchors import FAMILIES, AnchorFamily
from fedepo.objectives.models import Model, model_from_table
from fedepo.objectives.preference import plain_preference
from fedepo.objectives.problem import (
    KEYS,
    PYTHON,
    FairTo,
    Problem,
    checked_precision,
    checked_shrinkage,
)
from fedepo.runs.comparison import Comparison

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
_LONGEST_PATH = 4096
_METRICS = Annotated[tuple[str, ...], at_most(1000)] | str

Kind = TypeVar("Kind", bound=Config)


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """How a problem is to be solved: all of a scenario that is not the problem itself."""

    plan: Plan
    algorithm: Algorithm
    engine: Engine
    compare: Comparison | None = None
    #: How to find the algorithm again: its registered name, or `module:Class`.
    algorithm_name: str | None = None

    def using(self, algorithm: Algorithm) -> Self:
        """The same with another algorithm."""
        name = self.algorithm_name if type(algorithm) is type(self.algorithm) else None
        return dataclasses.replace(self, algorithm=algorithm, algorithm_name=name)

    def to_table(self, problem: Problem) -> dict[str, Any]:
        """The whole scenario of a run on this problem, with every default filled in."""
        table = self.plan.to_table() | problem.to_table()
        table |= self._tables("algorithm", "engine", "compare")
        table["algorithm"]["name"] = self.algorithm_name or _reference(self.algorithm)
        return table

    def defaults(self) -> dict[str, Any]:
        """The default of each key, in the form of `to_table`."""
        sections = {section: getattr(self, section, None) for section in SECTIONS}
        tables = {key: each.defaults() for key, each in sections.items() if each}
        tables.get("model", {}).pop("l2", None)  # a stored scenario lacks it only if it was chosen
        return Plan.defaults() | tables

    def _tables(self, *sections: str) -> dict[str, Any]:
        return {
            section: ({SECTIONS[section]: each.name} if SECTIONS[section] else {}) | each.to_table()
            for section in sections
            if (each := getattr(self, section)) is not None
        }


@dataclass(frozen=True, kw_only=True)
class Scenario(RunConfig):
    """Everything that decides a run's result, and the engine that computes it."""

    dtype: str
    data: Source | AnchorFamily
    partition: Partition | None
    #: None for the synthetic families, which are objectives without data.
    model: Model | None
    #: Whether the scenario states `model.l2`, which `generalize` then leaves alone.
    l2_given: bool
    #: Those of `Problem.updated`'s keys that are given.
    keys: Mapping[str, Any]

    def settings(self) -> dict[str, Any]:
        """See `Problem.settings`."""
        metrics = {"metrics": self.keys["metrics"]} if "metrics" in self.keys else {}
        return {"dtype": self.dtype} | metrics | self._tables("data", "partition", "model")


def from_table(table: Mapping[str, Any], folder: Path) -> Scenario:
    """Validate a scenario's tables. Relative paths are taken from `folder`."""
    sections = _sections(table)
    if (dtype := table.get("dtype", "float32")) not in _DTYPES:
        raise InputError(f'dtype should be "float32" or "float64", but is {shown(dtype)}.')

    sources: dict[str, type[Source | AnchorFamily]] = {**SOURCES, **FAMILIES}
    if "source" not in sections["data"]:
        raise InputError(f"data.source is required. {suggest('', sources)}")
    if sections["data"]["source"] == PYTHON:
        raise InputError(
            "this run's problem was given in Python. Repeat that call, with resume=True to go on."
        )
    data = _with_paths(_chosen("data", sections["data"], sources), folder)
    if isinstance(data, AnchorFamily):
        for section in ("partition", "model"):
            if sections[section]:
                raise InputError(f'[{section}] does not apply to "{data.name}", which has no data.')
    partition = {"kind": "dirichlet"} | sections["partition"]
    return Scenario(
        **vars(config_from_table(table, folder)),
        dtype=dtype,
        data=data,
        partition=_chosen("partition", partition, PARTITIONS) if sections["partition"] else None,
        model=model_from_table(sections["model"], folder) if isinstance(data, Source) else None,
        l2_given="l2" in sections["model"],
        keys=_problem_keys(table, folder),
    )


def config_from_table(table: Mapping[str, Any], folder: Path) -> RunConfig:
    sections = _sections(table)
    algorithm_name, algorithm = algorithm_from_table(sections["algorithm"], folder)
    return RunConfig(
        plan=Plan.from_table({key: table[key] for key in Plan.field_names() if key in table}),
        algorithm=algorithm,
        engine=Engine.from_table(sections["engine"], "engine"),
        compare=Comparison.from_table(sections["compare"], "compare")
        if "compare" in table
        else None,
        algorithm_name=algorithm_name,
    )


def _sections(table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    known = [*Plan.field_names(), "dtype", *KEYS, *SECTIONS]
    for key in table:
        if key not in known:
            raise InputError(f'unknown key "{key}". {_hint(key, known)}')
        if key in SECTIONS and not isinstance(table[key], Mapping):
            inside = f"{key}.{SECTIONS[key] or '<key>'}"
            raise InputError(f"{key} should be a table, such as [{key}] with {inside}.")
    return {section: dict(table.get(section, {})) for section in SECTIONS}


def _problem_keys(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Checked as far as they can be before the data is read."""
    keys = {key: table[key] for key in KEYS if key in table}
    if "preference" in keys:
        keys["preference"] = plain_preference(keys["preference"])
    if "shrinkage" in keys:
        checked_shrinkage(keys["shrinkage"])
    checked_precision(keys.get("precision"), table.get("dtype", "float32"))
    check("generalize", keys.get("generalize", False), bool)
    fair_to = check("fair_to", keys.get("fair_to", "clients"), FairTo)
    if fair_to == "groups" and "group" not in table["data"]:
        raise InputError('fair_to is "groups", but data.group is not set. Name their column there.')
    if "metrics" in keys:
        names = check("metrics", keys["metrics"], _METRICS)
        names = [names] if isinstance(names, str) else names
        keys["metrics"] = [plugins.anchor(each, folder) if ":" in each else each for each in names]
        resolve_metrics(keys["metrics"])
    return keys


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


def absolute(path: str | os.PathLike[str], folder: Path, key: str) -> str:
    """A path from `folder`. pathlib would raise for an unknown ~user, and for a loop of links."""
    text = os.fspath(path)
    if "\0" in text or len(text) > _LONGEST_PATH:
        raise InputError(f"{key}: no file can be named {shown(text)}. Check the path.")
    try:
        return os.path.realpath(folder / os.path.expanduser(text))  # noqa: PTH111
    except UnicodeEncodeError as error:
        raise InputError(
            f"{key}: file names are in {error.encoding} here, which cannot spell {shown(text)}. "
            "Use a UTF-8 locale, or rename the file."
        ) from None


def _with_paths(settings: Kind, folder: Path) -> Kind:
    def resolved(key: str, path: Any) -> Any:
        if isinstance(path, tuple):
            return tuple(resolved(key, each) for each in path)
        return path and absolute(path, folder, f"data.{key}")

    paths = {key: resolved(key, getattr(settings, key)) for key in settings.paths}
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
