"""Reads a scenario from a file or by its shipped name, and applies overrides."""

# ruff: noqa: PTH110, PTH111, PTH112, PTH113
# Unlike pathlib, os.path raises nothing for an unknown ~user or an impossible name.

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fedepo import plugins
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.errors import InputError, shown, suggest
from fedepo.objectives.problem import KEYS
from fedepo.runs.inherited import as_begun
from fedepo.runs.scenario import (
    SECTIONS,
    RunConfig,
    Scenario,
    absolute,
    config_from_table,
    from_table,
)
from fedepo.runs.toml import check_extent, parse_toml, read_toml

_PACKAGE = Path(__file__).resolve().parent.parent
#: What a section means when it names no kind.
_IMPLIED = {"algorithm": EPOALPlus.name, "partition": "dirichlet"}
#: The settings that outlive a change of kind, since every kind of that section shares them.
_SHARED = {
    "data": ("test_fraction", "validation_fraction"),
    "partition": ("clients",),
    "model": ("l2",),
}


def shipped() -> dict[str, Path]:
    """The scenarios that come with fedepo, by name."""
    in_wheel = _PACKAGE / "scenarios"
    folder = in_wheel if in_wheel.is_dir() else _PACKAGE.parent / "scenarios"
    return {file.stem: file for file in sorted(folder.glob("*.toml"))}


def find(scenario: str | os.PathLike[str]) -> Path:
    """The file of a scenario given by path or by shipped name."""
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(
            f"scenario should be a file or a shipped name, not a {type(scenario).__name__}. "
            "Give single keys as overrides."
        )
    path = Path(os.path.expanduser(scenario))
    if os.path.isfile(path):
        return path
    if str(scenario) in shipped():
        return shipped()[str(scenario)]
    if os.path.isfile(path / "scenario.toml"):
        raise InputError(f'"{path}" is a folder. Did you mean "{path / "scenario.toml"}"?')
    neighbours = map(str, path.parent.glob("*.toml") if os.path.isdir(path.parent) else ())
    raise InputError(
        f'"{scenario}" is neither a file nor a shipped scenario. '
        + suggest(str(scenario), [*shipped(), *neighbours])
    )


def load(
    scenario: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    resumed: Path | None = None,
) -> Scenario:
    """The validated scenario. `overrides` maps dotted keys to values; None unsets a key.

    `resumed` is the folder of the run or the study that it continues.
    """
    overrides = checked_overrides(overrides)
    file = find(scenario)
    table = read_toml(file)
    try:
        check_extent(table)
        table = as_begun(_overridden(table, overrides, file.parent), file, resumed)
        return from_table(table, file.parent)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def load_table(table: dict[str, Any], overrides: Mapping[str, Any]) -> Scenario:
    """As `load`, for a scenario that is in no file. Its paths are from the working directory."""
    return from_table(_overridden(table, checked_overrides(overrides), Path.cwd()), Path.cwd())


def load_without_problem(overrides: Mapping[str, Any] | None) -> tuple[RunConfig, dict[str, Any]]:
    """For a problem that is given: the defaults with the overrides, and the keys that update it."""
    overrides = checked_overrides(overrides)
    for key in overrides:
        if key.partition(".")[0] in ("dtype", "data", "partition", "model"):
            raise InputError(f'"{key}" does not apply to a Problem, which has its data and model.')
    keys = {key: value for key, value in overrides.items() if key in KEYS}
    others = {key: value for key, value in overrides.items() if key not in keys}
    table = _overridden({}, others, Path.cwd())
    keys |= {key: table[key] for key in KEYS if key in table}  # given as "preference.NAME"
    return config_from_table(table, Path.cwd()), keys


def checked_overrides(overrides: Mapping[str, Any] | None) -> Mapping[str, Any]:
    overrides = {} if overrides is None else overrides
    if not (isinstance(overrides, Mapping) and all(isinstance(key, str) for key in overrides)):
        raise InputError(
            'overrides should map dotted keys to values, as {"rounds": 50}, '
            f"not {shown(overrides)}."
        )
    check_extent(overrides)
    return overrides


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` strings as overrides. A value is TOML, or else text; an empty one unsets."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f'--set needs KEY=VALUE, such as rounds=100, not "{assignment}".')
        try:
            overrides[key] = parse_toml(f"value = {text}", f"--set {key}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text or None
    return overrides


def _overridden(table: dict[str, Any], overrides: Mapping[str, Any], home: Path) -> dict[str, Any]:
    selectors = {f"{section}.{selector}" for section, selector in SECTIONS.items()}
    # Kinds go first, so that the order of the overrides does not matter.
    for dotted in sorted(overrides, key=lambda key: key not in selectors):
        value = overrides[dotted]
        section, dot, key = dotted.partition(".")
        inner = table.setdefault(section, {}) if dot else table
        if not isinstance(inner, dict):
            raise InputError(f'cannot set "{dotted}": {section} is not a table.')
        if dotted in selectors and inner.get(key, _IMPLIED.get(section, value)) != value:
            shared = () if value == "by-label" else _SHARED.get(section, ())
            inner = table[section] = {name: inner[name] for name in shared if name in inner}
        if value is None:
            inner.pop(key or section, None)
        else:
            inner[key or section] = _from_here(dotted, value, home)
    return table


def _from_here(dotted: str, value: Any, home: Path) -> Any:
    """A path given in an override is from the working directory, unless only `home` has it."""
    if isinstance(value, Mapping):  # copied too, or later overrides would edit the caller's table
        return {key: _from_here(f"{dotted}.{key}", each, home) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_from_here(dotted, each, home) for each in value]
    if not isinstance(value, str | os.PathLike):
        return value
    if dotted in ("algorithm.name", "model.kind", "metrics") and ":" in str(value):
        return plugins.anchor(str(value), Path.cwd())
    if dotted.endswith("path") and (os.path.exists(value) or not os.path.exists(home / value)):
        return absolute(value, Path.cwd(), dotted)
    return value
