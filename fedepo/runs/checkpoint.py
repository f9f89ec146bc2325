"""The checkpoint format: a safetensors file with a JSON description and a SHA-256 checksum."""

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
from fedepo.runs.formats import FORMAT, stored_history
from fedepo.runs.states import flattened, rebuilt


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
        snapshot = rebuilt(self.description["snapshot"], Snapshot(0, initial_state), self.arrays)
        rounds = self.arrays["dual_rounds"].tolist()
        duals = dict(zip(rounds, self.arrays["duals"], strict=True))
        columns = self.description.get("columns")
        return snapshot, stored_history(self.arrays["history"], columns, duals)


def encode(
    snapshot: Snapshot,
    history: History,
    scenario: Mapping[str, Any],
    fingerprint: Mapping[str, str],
) -> list[bytes | memoryview]:
    """The content of a checkpoint file, in pieces that share the state's memory."""
    arrays = {
        "history": history.table,
        "dual_rounds": np.array(list(history.duals), dtype=np.int64),
        "duals": np.array(list(history.duals.values())),
    }
    plain = flattened(snapshot, "snapshot", arrays)
    text = json.dumps(
        {
            "format": FORMAT,  # here the checksum covers it
            "scenario": scenario,
            "fingerprint": fingerprint,
            "snapshot": plain,
            "columns": history.columns,
        }
    )
    metadata = {"format": str(FORMAT), "description": text, "sha256": _checksum(text, arrays)}
    pieces = _pieces(arrays, metadata)
    arrays.clear()  # `flattened` leaves a cycle, which would hold them until the collector runs
    return pieces


def _pieces(arrays: Mapping[str, Array], metadata: dict[str, str]) -> list[bytes | memoryview]:
    """What `safetensors.numpy.save` gives. That would hold two copies of every array."""
    empty = {name: np.empty(0, array.dtype) for name, array in arrays.items()}
    header, end = json.loads(safetensors.numpy.save(empty, metadata)[8:]), 0
    names = sorted(arrays, key=lambda name: -arrays[name].itemsize)  # so that each is aligned
    for name in names:
        start, end = end, end + arrays[name].nbytes
        header[name] |= {"shape": arrays[name].shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    return [len(text).to_bytes(8, "little"), text, *(_bytes(arrays[name]) for name in names)]


def _bytes(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def read(file: Path) -> Checkpoint:
    """Raises `DamagedError` for any file that is cut short or altered."""
    try:
        with safetensors.safe_open(file, "np") as stored:
            metadata = stored.metadata() or {}
            arrays = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
        version = int(metadata["format"])
    except (safetensors.SafetensorError, OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedError(f"{file} cannot be read ({error})") from None
    text = metadata.get("description", "")
    whole = metadata.get("sha256") == _checksum(text, arrays)
    description = json.loads(text) if whole else {}
    altered = whole and description.get("format", 1) != version
    if version > FORMAT and not altered:
        raise InputError(f"{file} has format {version}, from a newer fedepo. Upgrade to open it.")
    if altered or not whole:
        raise DamagedError(f"{file} fails its checksum")
    return Checkpoint(description, arrays)


def _checksum(text: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype}{array.shape}".encode())
        digest.update(_bytes(array))
    return digest.hexdigest()
