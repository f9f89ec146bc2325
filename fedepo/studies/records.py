"""A comparison on disk: its description, and a record of each trial that has ended."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.numpy
from safetensors import SafetensorError

from fedepo.engine.history import History
from fedepo.errors import InputError
from fedepo.runs.files import write_atomically, write_json
from fedepo.runs.formats import (
    TRIALS,
    dual_trace,
    duals_in,
    read_json,
    stored_client,
    stored_history,
    unreadable,
)
from fedepo.studies.trial import Key, Outcome

UNREADABLE = "unreadable"
_ROOM_IN_A_NAME = 255 - len("._seed-.safetensors.partial")


def save(folder: Path, key: Key, outcome: Outcome) -> None:
    """The JSON file goes last, so a trial that has one is whole."""
    file = _file(folder, key)
    file.parent.mkdir(exist_ok=True)
    if history := outcome.history:
        arrays = {"history": history.table, **dual_trace(history)}
        write_atomically(file.with_suffix(".safetensors"), safetensors.numpy.save(arrays))
    record = vars(outcome) | {
        "clients": [dataclasses.asdict(client) for client in outcome.clients],
        "groups": [dataclasses.asdict(group) for group in outcome.groups],
        "history": bool(history),
    }
    write_json(
        file,
        {"algorithm": key.label, "seed": key.seed, "columns": history.columns, "outcome": record},
    )


def load(folder: Path, key: Key) -> Outcome | None:
    """None for a trial that has no record. One that cannot be read says so in its outcome."""
    file = _file(folder, key)
    if not file.exists():
        return None
    try:
        content = read_json(file)
        record, history = content["outcome"], History()
        clients = [stored_client(client) for client in record.pop("clients")]
        groups = [stored_client(group) for group in record.pop("groups", ())]
        if record.pop("history"):
            file = file.with_suffix(".safetensors")
            arrays = safetensors.numpy.load_file(file)
            history = stored_history(arrays["history"], content.get("columns"), duals_in(arrays))
        return Outcome(**record, clients=clients, groups=groups, history=history)
    except InputError as error:
        return Outcome(UNREADABLE, str(error))
    except (OSError, LookupError, TypeError, ValueError, AttributeError, SafetensorError) as error:
        return Outcome(UNREADABLE, str(unreadable(file, error)))


def set_aside(folder: Path, key: Key) -> None:
    """Keep a trial's files for inspection, out of the way of a new record."""
    for file in (_file(folder, key), _file(folder, key).with_suffix(".safetensors")):
        if file.exists():
            file.replace(file.with_name(f"{file.name}.damaged"))


def grid_keys(study: Mapping[str, Any], label: str, seed: int) -> list[Key]:
    """The trials that choose an algorithm's settings for a seed."""
    comparison = study["scenario"]["compare"]
    size = comparison["grid_size"] if study["algorithms"][label]["search"] else 0
    judged_on = seed if comparison["tune_each_seed"] else study["seeds"][0]
    return [Key(label, judged_on, point) for point in range(size)]


def _file(folder: Path, key: Key) -> Path:
    name = re.sub(r"[^a-z0-9-]+", "-", key.label.lower())[:40]
    if name != key.label:  # two labels may differ only in what a file's name cannot hold
        name += "-" + hashlib.sha256(key.label.encode()).hexdigest()[:8]
    point = "" if key.point is None else f"_grid-{key.point + 1}"
    seed = str(key.seed)
    if len(name + seed) > _ROOM_IN_A_NAME:
        seed = hashlib.sha256(seed.encode()).hexdigest()
    return folder / TRIALS / f"{name}_seed-{seed}{point}.json"
