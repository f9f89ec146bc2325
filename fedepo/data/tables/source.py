"""The `table` source. Its readers are imported only when a file is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedepo.data.base import Pool, UserFiles
from fedepo.data.files import find_files, require_apart
from fedepo.data.limits import within
from fedepo.data.tables.reading import Reading, Words, key_of, words
from fedepo.errors import InputError

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


@dataclass(frozen=True, kw_only=True)
class Table(Reading, UserFiles):
    """Your own CSV, TSV, Parquet or xlsx: one file with a client column, or one per client."""

    name = "table"

    label: str
    client: str | None = None
    #: By default every other column.
    features: Words | None = None
    ignore: Words = ()
    #: Columns to read as categories even if they hold numbers.
    categorical: Words = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        roles: dict[str, str] = {}
        for role in ("label", "client", "features", "ignore"):
            for name in () if getattr(self, role) is None else words(getattr(self, role)):
                if (key := key_of(name)) in roles:
                    raise InputError(
                        f'{role} names "{name}", which is already in data.{roles[key]}. '
                        "Name each column once."
                    )
                roles[key] = role

    def read(self, rng: np.random.Generator) -> Pool:
        from fedepo.data.tables.assembly import assemble

        train = find_files(self.path, _SUFFIXES, "data.path")
        test = find_files(self.test_path, _SUFFIXES, "data.test_path") if self.test_path else []
        require_apart(train, test)
        one_file = isinstance(self.path, str) and train == [Path(self.path)]
        by_file = self.client is None and not one_file
        if by_file:
            within("clients", len(train), "data.path", "Join the files of small clients.")
        return assemble(self, train, test, by_file)
