"""A comparison on disk: its description, and a record of each trial that has ended."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.numpy

from fedepo.engine.history import History
from fedepo.engine.result import ClientResult
from fedepo.errors import InputError
from fedepo.runs.files import write_atomically, write_json
from fedepo.runs.outputs import dual_trace, duals_in, read_json
from fedepo.studies.trial import Key, Outcome

STUDY = "study.json"
TRIALS = "trials"


def save(folder: Path, key: Key, outcome: Outcome) -> None:
    """The JSON file goes last, so a trial that has one is whole."""
    file = _file(folder, key)
    file.parent.mkdir(exist_ok=True)
    if history := outcome.history:
        arrays = {"history": history.table, **dual_trace(history, len(outcome.clients))}
        write_atomically(file.with_suffix(".safetensors"), safetensors.numpy.save(arrays))
    record = vars(outcome) | {
        "clients": [dataclasses.asdict(client) for client in outcome.clients],
        "history": bool(history),
    }
    write_json(file, {"algorithm": key.label, "seed": key.seed, "outcome": record})


def load(folder: Path, key: Key) -> Outcome | None:
    """None for a trial with no whole record, which resuming then runs again."""
    file = _file(folder, key)
    try:
        record = read_json(file)["outcome"]
        history = History()
        if record.pop("history"):
            arrays = safetensors.numpy.load_file(file.with_suffix(".safetensors"))
            history = History(arrays["history"], duals_in(arrays))
        clients = [ClientResult(**client) for client in record.pop("clients")]
        return Outcome(**record, clients=clients, history=history)
    except (InputError, OSError, KeyError, TypeError, safetensors.SafetensorError):
        return None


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
    return folder / TRIALS / f"{name}_seed-{key.seed}{point}.json"
