"""The checkpoint format: a safetensors file with a JSON description and a SHA-256 checksum."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from fedepo.arrays import Array
from fedepo.engine.history import History
from fedepo.engine.server import Snapshot
from fedepo.errors import InputError

FORMAT = 1


class DamagedError(Exception):
    """The file is not a whole checkpoint."""


class Checkpoint(NamedTuple):
    """A checkpoint whose checksum holds. Its state is still plain data."""

    description: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def scenario(self) -> dict[str, Any]:
        return self.description["scenario"]

    @property
    def fingerprint(self) -> dict[str, str]:
        return self.description["fingerprint"]

    def restore(self, initial_state: Any) -> tuple[Snapshot, History]:
        """The saved run. The algorithm's initial state supplies the classes: no code is stored."""
        snapshot = _rebuilt(self.description["snapshot"], Snapshot(0, initial_state), self.arrays)
        rounds = self.arrays["dual_rounds"].tolist()
        duals = dict(zip(rounds, self.arrays["duals"], strict=True))
        return snapshot, History(self.arrays["history"], duals)


def encode(
    snapshot: Snapshot,
    history: History,
    scenario: Mapping[str, Any],
    fingerprint: Mapping[str, str],
) -> bytes:
    """The content of a checkpoint file."""
    arrays = {
        "history": history.table,
        "dual_rounds": np.array(list(history.duals), dtype=np.int64),
        "duals": np.array(list(history.duals.values())),
    }
    plain = _flattened(snapshot, "snapshot", arrays)
    text = json.dumps({"scenario": scenario, "fingerprint": fingerprint, "snapshot": plain})
    metadata = {"format": str(FORMAT), "description": text, "sha256": _checksum(text, arrays)}
    return safetensors.numpy.save(arrays, metadata)


def read(file: Path) -> Checkpoint:
    """Raises `DamagedError` for any file that is cut short or altered."""
    try:
        with safetensors.safe_open(file, "np") as stored:
            metadata = stored.metadata() or {}
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        version, text, checksum = (
            int(metadata["format"]),
            metadata["description"],
            metadata["sha256"],
        )
    except (safetensors.SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedError(f"{file} cannot be read ({error})") from None
    if version > FORMAT:
        raise InputError(f"{file} has format {version}, from a newer fedepo. Upgrade to open it.")
    if version != FORMAT or checksum != _checksum(text, arrays):
        raise DamagedError(f"{file} fails its checksum")
    return Checkpoint(json.loads(text), arrays)


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _fields(value: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else None


def _flattened(value: Any, path: str, arrays: dict[str, Array]) -> Any:
    """The value as JSON data, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[path] = np.asarray(value, order="C")
        return {"array": path}
    if (fields := value if isinstance(value, dict) else _fields(value)) is not None:
        return {"fields": {k: _flattened(v, f"{path}.{k}", arrays) for k, v in fields.items()}}
    if isinstance(value, tuple | list):
        return [_flattened(item, f"{path}.{index}", arrays) for index, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise InputError(
        f"{path.removeprefix('snapshot.')} is a {type(value).__name__}, which a checkpoint "
        "cannot hold. An algorithm's state is made of arrays, numbers, tuples and records."
    )


def _rebuilt(plain: Any, like: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(plain, list):
        likes = like if isinstance(like, tuple | list) and len(like) == len(plain) else None
        items = [_rebuilt(x, likes and likes[index], arrays) for index, x in enumerate(plain)]
        return items if isinstance(like, list) else tuple(items)
    if not isinstance(plain, dict):
        return plain
    if "array" in plain:
        return arrays[plain["array"]]
    record = _fields(like)
    likes_by_name = record or (like if isinstance(like, dict) else {})
    fields = {k: _rebuilt(v, likes_by_name.get(k), arrays) for k, v in plain["fields"].items()}
    return fields if record is None else type(like)(**fields)
