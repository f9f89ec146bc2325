"""The `table` source. Its readers are imported only when a file is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedepo.data.base import Pool
from fedepo.data.files import files_by_split
from fedepo.data.limits import within
from fedepo.data.tables.settings import TableSettings

_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")


@dataclass(frozen=True, kw_only=True)
class Table(TableSettings):
    """Your own CSV, TSV, Parquet or xlsx: one file with a client column, or one per client."""

    name = "table"

    def read(self, rng: np.random.Generator) -> Pool:
        from fedepo.data.tables.assembly import assemble

        train, test, validation = files_by_split(self, _SUFFIXES)
        one_file = isinstance(self.path, str) and train == [Path(self.path)]
        by_file = self.client is None and not one_file
        if by_file:
            within("clients", len(train), "data.path", "Join the files of small clients.")
        return assemble(self, train, test, by_file, validation)
