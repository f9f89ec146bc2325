"""The files of a `table` source, and the client that each belongs to."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fedepo.data.files import files_by_split, unpacked_name
from fedepo.data.limits import within
from fedepo.data.tables.settings import TableSettings
from fedepo.errors import InputError, listing

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


class TableFile(NamedTuple):
    #: Its place among all the files: the training files, the test files, the validation files.
    place: int
    path: Path
    #: What messages call it.
    name: str
    #: An index into `OWN_SPLITS`.
    split: int
    #: None unless each training file is a client.
    client: str | None


def files_of(table: TableSettings) -> list[TableFile]:
    train, test, validation = by_split = files_by_split(table, _SUFFIXES)
    paths = [(path, split) for split, each in enumerate(by_split) for path in each]
    one_file = isinstance(table.path, str) and train == [Path(table.path)]
    clients = _clients(train, test, validation) if table.client is None and not one_file else {}
    root = os.path.commonpath([path.absolute().parent for path, _ in paths])
    return [
        TableFile(place, path, os.path.relpath(path, root), split, clients.get(path))
        for place, (path, split) in enumerate(paths)
    ]


def _clients(
    train: Sequence[Path], test: Sequence[Path], validation: Sequence[Path]
) -> dict[Path, str]:
    """A client is named after its file, or after its folder if the files have one name."""
    within("clients", len(train), "data.path", "Join the files of small clients.")
    split = "train(ing)?|test" + "|val(id(ation)?)?|dev" * bool(validation)

    def stem(file: Path) -> str:
        name = Path(unpacked_name(file)).stem
        return (
            re.sub(f"(?i)[-_. ]({split})$|^({split})([-_. ]|$)", "", name)
            if test or validation
            else name
        )

    for naming in (stem, lambda file: file.parent.name):
        places = {naming(file): place for place, file in enumerate(train)}
        if len(places) == len(train) and all(places):
            break
    else:
        raise InputError(
            "data.path: each file is a client, but some files have the same name. Rename them, "
            "or name a column in data.client."
        )
    for file in (*test, *validation):
        if naming(file) not in places:
            kind = "test" if file in test else "validation"
            raise InputError(
                f"data.{kind}_path: {file.name} belongs to none of the clients "
                f"{listing(list(places))}. Name each {kind} file like its client's training file."
            )
    return {file: naming(file) for file in (*train, *test, *validation)}
