"""The `table` source. Its readers are imported only when a file is read."""

from dataclasses import dataclass

import numpy as np

from fedepo.data.base import Pool
from fedepo.data.tables.files import files_of
from fedepo.data.tables.settings import TableSettings


@dataclass(frozen=True, kw_only=True)
class Table(TableSettings):
    """Your own CSV, TSV, Parquet or xlsx: one file with a client column, or one per client."""

    name = "table"

    def read(self, rng: np.random.Generator) -> Pool:
        from fedepo.data.tables.assembly import assemble

        return assemble(self, files_of(self))
