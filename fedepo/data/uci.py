"""Two classic tasks of fair federated learning from the UCI repository: heart and adult."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from fedepo.data.base import Pool, Source
from fedepo.data.locations import cache_folder, data_folders
from fedepo.data.tables.encoding import Columns
from fedepo.errors import InputError

_ARCHIVE = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_MOST_BYTES = 2**24


@dataclass(frozen=True)
class UCISource(Source):
    """Files that are on this machine, or else downloaded once."""

    paths = ("path",)
    #: The data set's folder in the archive, and the SHA-256 of each of its files.
    directory: ClassVar[str]
    checksums: ClassVar[Mapping[str, str]]

    path: str | None = None

    def files(self) -> list[Path]:
        for root in data_folders(self.path):
            for folder in (root / self.name, root):
                files = [folder / name for name in self.checksums]
                if all(file.is_file() for file in files):
                    return files
        if self.path is not None:
            raise InputError(f"data.path: {self.path} does not hold {', '.join(self.checksums)}.")
        return [self._download(name) for name in self.checksums]

    def _download(self, name: str) -> Path:
        from http.client import HTTPException
        from urllib.request import urlopen

        address, file = f"{_ARCHIVE}/{self.directory}", cache_folder() / self.name / name
        try:
            with urlopen(f"{address}/{name}", timeout=30) as response:
                content = response.read(_MOST_BYTES)
            if hashlib.sha256(content).hexdigest() != self.checksums[name]:
                raise OSError("the download has the wrong checksum")
            file.parent.mkdir(parents=True, exist_ok=True)
            partial = file.with_name(f".{name}.{os.getpid()}")
            partial.write_bytes(content)
            partial.replace(file)
        except (OSError, HTTPException) as error:
            raise InputError(
                f"{name} is not on this machine and could not be downloaded "
                f"({getattr(error, 'reason', error)}). Put {', '.join(self.checksums)} from "
                f"{address}/ in a folder, and name it in data.path or FEDEPO_DATA."
            ) from None
        return file


@dataclass(frozen=True)
class Heart(UCISource):
    """Heart disease in 740 patients of four hospitals, from UCI."""

    name = "heart"
    directory = "heart-disease"
    checksums = {
        "processed.cleveland.data": (
            "a74b7efa387bc9d108d7d0115d831fe9b414b29ae7124f331b622b4efa0427c8"
        ),
        "processed.hungarian.data": (
            "d1ad108f785768cd3d7e82dc522e6f5a61eea93cccfb3a46ee8076f73fc3d796"
        ),
        "processed.switzerland.data": (
            "834a405ccf5b66ab4056bb77794adc8df0b7125186454c0a1d002d33c6c3b314"
        ),
        "processed.va.data": "e7c93d8d0d2acdadfa4c5e8de768e2191e7f618b952e29623f1f0d5949ff6b8f",
    }

    def read(self, rng: np.random.Generator) -> Pool:
        names = "age sex cp trestbps chol fbs restecg thalach exang oldpeak".split()
        parts = [np.genfromtxt(f, delimiter=",", usecols=[*range(10), 13]) for f in self.files()]
        parts = [part[~np.isnan(part).any(1)] for part in parts]
        rows = np.concatenate(parts)
        return Pool(
            Columns(dict(zip(names, rows.T, strict=False))),
            (rows[:, -1] > 0).astype(np.int64),
            ("healthy", "disease"),
            owners=np.repeat(np.arange(4), [len(part) for part in parts]),
            clients=("Cleveland", "Hungary", "Switzerland", "VA"),
        )
