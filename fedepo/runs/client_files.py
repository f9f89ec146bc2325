"""Reads a table with one file per client in parts, each where its clients will compute."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedepo.arrays import Indices
from fedepo.data.base import Pool
from fedepo.data.federate import FederatedData
from fedepo.data.tables.files import TableFile, files_of
from fedepo.data.tables.source import Table
from fedepo.errors import ClientError, NotOnActorsError
from fedepo.objectives.parts import Part, Parts
from fedepo.peers import Peers


class SizedFile(NamedTuple):
    file: TableFile
    #: In bytes, as the driver has found it.
    size: int


def files_by_client(table: Table) -> dict[str, list[SizedFile]]:
    """Empty unless each training file is a client."""
    found = defaultdict(list)
    for file in files_of(table):
        if file.client is not None:
            found[file.client].append(SizedFile(file, _size(file.path)))
    return dict(found)


def sizes_of(files: Mapping[str, Sequence[SizedFile]]) -> Indices:
    return np.array([sum(each.size for each in own) for own in files.values()])


def read_in_parts(
    parts: Parts, names: Sequence[str], table: Table, federate: Callable[[Pool], FederatedData]
) -> FederatedData:
    """Each part is left with its own data. This process gets that of all, without the rows."""
    for path in filter(None, parts.ask(_unlike_file)):
        raise NotOnActorsError(
            f"a node lacks {path}, or has another file there. Put the files at the same path on "
            "every node, or set data.read_on_actors = false."
        )
    return FederatedData.merged(parts.together(partial(_read, table, federate)), names)


def _read(
    table: Table, federate: Callable[[Pool], FederatedData], part: Part, peers: Peers
) -> FederatedData:
    from fedepo.data.tables.assembly import assemble

    if path := _unlike_file(part):
        raise ClientError(
            f"{path} has changed since the run began, or the node of a new actor lacks it. Put "
            "the file back as it was, on every node."
        )
    files = sorted(each.file for _, own in part.sources.values() for each in own)
    part.state = data = federate(assemble(table, files, peers))
    return data.without_rows()


def _unlike_file(part: Part) -> Path | None:
    files = (each for _, own in part.sources.values() for each in own)
    return next((file.path for file, size in files if _size(file.path) != size), None)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return -1
