"""Keeps a stored run under the defaults that it began with, where today's differ."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.data.registry import SOURCES
from fedepo.objectives.parts import ON_ACTORS
from fedepo.runs.folder import has_checkpoints
from fedepo.runs.formats import SCENARIO, STUDY, SUMMARY, read_json
from fedepo.runs.toml import read_toml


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
            stored = _stored(folder)["data"]
            keys = getattr(SOURCES[table["data"]["source"]], "later_keys", ())
            return table | {"data": {key: stored.get(key, False) for key in keys} | table["data"]}
    return table


def began_on_actors(resumed: Path | None) -> bool | None:
    """None if no run is stored there. One that did not has digests of all its rows at once."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        return bool(_stored(resumed)["data"].get(ON_ACTORS)) if resumed else None
    return None


def algorithm_as_begun(algorithm: Algorithm, stored: Mapping[str, Any]) -> Algorithm:
    """With the optimiser that was the default when the run with these settings began."""
    optimizers = stored.get("optimizer"), getattr(algorithm, "optimizer", None)
    if isinstance(algorithm, EPOALPlus) and optimizers == ("prodigy", EPOALPlus.optimizer):
        return replace(algorithm, optimizer="prodigy")
    return algorithm


def _stored(folder: Path) -> Any:
    if (folder / STUDY).exists():
        return read_json(folder / STUDY)["scenario"]
    return read_toml(folder / SCENARIO)
