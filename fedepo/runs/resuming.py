"""Decides whether a stored run may be continued, and from where."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fedepo.engine.history import History
from fedepo.engine.server import Snapshot
from fedepo.errors import InputError
from fedepo.runs.folder import newest_checkpoint

#: What may change on resuming. Data may move, since its content is compared instead.
_FREE = ("rounds", "engine.", "compare.", "metrics")


class Identity(NamedTuple):
    """What a stored run must have in common with the one that continues it."""

    table: Mapping[str, Any]
    defaults: Mapping[str, Any]
    fingerprint: Mapping[str, str]


def resume_point(
    folder: Path, identity: Identity, initial_state: Any, run: Path
) -> tuple[Snapshot, History] | None:
    """Where the checkpoints in `folder` stand; None if there are none. A changed run is refused.

    `run` is the run's own folder: the same, or the one that this is a stage of.
    """
    table = identity.table
    # A search can be done again, until a final fit depends on its choice.
    expendable = folder != run and not any(run.glob("checkpoint-*"))
    if (stored := newest_checkpoint(folder, expendable)) is None:
        return None
    require_same(stored.scenario, table, identity.defaults, run)
    require_same_fingerprint(stored.fingerprint, identity.fingerprint, run)
    try:
        snapshot, history = stored.restore(initial_state)
    except InputError as error:
        raise InputError(f"cannot resume {run}: {error}") from None
    if folder == run and snapshot.round > table["rounds"]:
        raise InputError(
            f"cannot resume {run}: rounds is {table['rounds']}, but the run has already "
            f"done {snapshot.round}. Raise rounds."
        )
    cosine = table["algorithm"].get("schedule") == "cosine"
    if cosine and stored.scenario["rounds"] != table["rounds"]:
        warnings.warn(
            "the cosine schedule now stretches over the new number of rounds, so the result "
            "differs from a run that had this many from the start.",
            stacklevel=2,
        )
    return snapshot, history


def require_same_fingerprint(
    before: Mapping[str, str], now: Mapping[str, str], folder: Path
) -> None:
    """A digest that the writer did not take cannot differ."""
    if changed := [what for what, was in before.items() if now.get(what) != was]:
        raise InputError(
            f"cannot resume {folder}: the {' and the '.join(changed)} changed since it was saved. "
            "Restore that, or start anew with another --out."
        )


def require_same(
    before: Mapping[str, Any],
    now: Mapping[str, Any],
    defaults: Mapping[str, Any],
    folder: Path,
    free: tuple[str, ...] = _FREE,
) -> None:
    """Refuse a scenario that differs from the stored one, naming each difference.

    A key that the writer did not know had its default.
    """
    new = _dotted(now)
    old = {key: value for key, value in _dotted(defaults).items() if key in new} | _dotted(before)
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


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= _dotted(value, f"{prefix}{key}.")
        elif isinstance(value, str) and ".py:" in value:  # the user's code may move too
            flat[f"{prefix}{key}"] = Path(value).name
        else:  # as stored: tuples become lists
            flat[f"{prefix}{key}"] = json.loads(json.dumps(value, default=repr))
    return flat


def _shown(values: Mapping[str, Any], key: str) -> str:
    if key not in values:
        return "not set"
    return json.dumps(values[key], ensure_ascii=False)
