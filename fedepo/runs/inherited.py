"""Keeps a stored run under the defaults that it began with, where today's differ."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.registry import ALGORITHMS
from fedepo.data.registry import SOURCES
from fedepo.objectives.parts import ON_ACTORS
from fedepo.runs.folder import has_checkpoints
from fedepo.runs.formats import SCENARIO, STUDY, SUMMARY, read_json
from fedepo.runs.toml import read_toml

#: The sections that have later keys: the key that chooses the kind, and the kinds.
_LATER: dict[str, tuple[str, Mapping[str, Any]]] = {
    "data": ("source", SOURCES),
    "algorithm": ("name", ALGORITHMS),
}


def as_begun(table: dict[str, Any], file: Path, resumed: Path | None) -> dict[str, Any]:
    """The scenario in `file`, with the later keys that it lacks as the stored run had them.

    That run is the one that is `resumed`, or else the one that saved `file`.
    """
    saved = file.name == SCENARIO and (
        file.with_name(SUMMARY).exists() or has_checkpoints(file.parent)
    )
    for folder in filter(None, [resumed, file.parent if saved else None]):
        # What is missing or damaged is reported where it is needed.
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            stored = _stored(folder)
            # A comparison stores its algorithms apart: see `algorithm_as_begun`.
            for section in _LATER.keys() & stored.keys() & table.keys():
                key, kinds = _LATER[section]
                later = getattr(kinds.get(table[section].get(key)), "later_keys", ())
                begun = {name: stored[section].get(name, False) for name in later}
                table = table | {section: begun | table[section]}
            return table
    return table


def began_on_actors(resumed: Path | None) -> bool | None:
    """None if no run is stored there. One that did not has digests of all its rows at once."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        return bool(_stored(resumed)["data"].get(ON_ACTORS)) if resumed else None
    return None


def algorithm_as_begun(algorithm: Algorithm, stored: Mapping[str, Any]) -> Algorithm:
    """With the defaults of the day on which the run with these settings began."""
    if not isinstance(algorithm, EPOALPlus):
        return algorithm
    if (stored.get("optimizer"), algorithm.optimizer) == ("prodigy", EPOALPlus.optimizer):
        algorithm = replace(algorithm, optimizer="prodigy")
    return algorithm if stored.get("precondition") else replace(algorithm, precondition=False)


def _stored(folder: Path) -> Any:
    if (folder / STUDY).exists():
        return read_json(folder / STUDY)["scenario"]
    return read_toml(folder / SCENARIO)
