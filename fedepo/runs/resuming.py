"""Decides whether a stored run may be continued, and from where."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedepo.engine.history import History
from fedepo.engine.job import Job
from fedepo.engine.server import Snapshot, initial_state
from fedepo.errors import InputError
from fedepo.runs.folder import SCENARIO, newest_checkpoint
from fedepo.runs.loading import read_toml

#: What may change on resuming. Data may move, since its content is compared instead.
_FREE = ("rounds", "engine.", "compare.")


def resume_point(
    folder: Path, table: Mapping[str, Any], fingerprint: Mapping[str, str], job: Job
) -> tuple[Snapshot, History] | None:
    """Where the run in `folder` stands; None if it saved nothing. A changed run is refused."""
    stored = newest_checkpoint(folder)
    if stored is None:
        if (folder / SCENARIO).is_file():
            require_same(read_toml(folder / SCENARIO), table, folder)
        return None
    require_same(stored.scenario, table, folder)
    if changed := [
        what for what, was in stored.fingerprint.items() if fingerprint.get(what) != was
    ]:
        raise InputError(
            f"cannot resume {folder}: the {' and the '.join(changed)} changed since it was saved. "
            "Restore that, or start a new run with another --out."
        )
    try:
        snapshot, history = stored.restore(initial_state(job))
    except InputError as error:
        raise InputError(f"cannot resume {folder}: {error}") from None
    if snapshot.round > job.plan.rounds:
        raise InputError(
            f"cannot resume {folder}: rounds is {job.plan.rounds}, but the run has already "
            f"done {snapshot.round}. Raise rounds."
        )
    if (
        stored.scenario["rounds"] != job.plan.rounds
        and table["algorithm"].get("schedule") == "cosine"
    ):
        warnings.warn(
            "the cosine schedule now stretches over the new number of rounds, so the result "
            "differs from a run that had this many from the start.",
            stacklevel=2,
        )
    return snapshot, history


def require_same(
    before: Mapping[str, Any], now: Mapping[str, Any], folder: Path, free: tuple[str, ...] = _FREE
) -> None:
    """Refuse a scenario that differs from the stored one, naming each difference."""
    old, new = _dotted(before), _dotted(now)
    differences = [
        f"{key} was {_shown(old, key)} and is now {_shown(new, key)}"
        for key in old | new
        if old.get(key) != new.get(key)
        and not key.startswith(free)
        and not (key.startswith("data.") and key.endswith("path"))
    ]
    if differences:
        raise InputError(
            f"cannot resume {folder}: {'; '.join(differences[:6])}. "
            "Restore that, or start a new run with another --out."
        )


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    flat = {}
    for key, value in json.loads(json.dumps(table)).items():  # as stored: tuples become lists
        inner = value if isinstance(value, Mapping) else {"": value}
        for name, item in inner.items():
            if isinstance(item, str) and ".py:" in item:  # the user's code may move too
                item = Path(item).name
            flat[f"{key}.{name}".rstrip(".")] = item
    return flat


def _shown(values: Mapping[str, Any], key: str) -> str:
    if key not in values:
        return "not set"
    return json.dumps(values[key], ensure_ascii=False)
