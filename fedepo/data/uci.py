"""Two classic tasks of fair federated learning from the UCI repository: heart and adult."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.data.archives import read_bytes
from fedepo.data.base import Pool, Source
from fedepo.data.groups import Grouping
from fedepo.data.locations import cache_folder, data_folders
from fedepo.data.tables.encoding import Columns
from fedepo.data.tables.reading import Reading, key_of
from fedepo.data.text import encoding_of
from fedepo.errors import InputError, lookup

if TYPE_CHECKING:
    from fedepo.data.tables.values import Column

_ARCHIVE = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_MOST_BYTES = 2**24


@dataclass(frozen=True)
class UCISource(Grouping, Source):
    """Files that are on this machine, or else downloaded once."""

    paths = ("path",)
    #: The data set's folder in the archive, and the SHA-256 of each of its files.
    directory: ClassVar[str]
    checksums: ClassVar[Mapping[str, str]]

    path: str | None = None

    def _columns(self, header: tuple[str, ...]) -> tuple[Indices, dict[str, "Column"]]:
        """Each row's file, by its place in `checksums`, and the columns of all the files."""
        from fedepo.data.tables.cells import stacked
        from fedepo.data.tables.delimited import read_delimited
        from fedepo.data.tables.values import Column

        reading, parts = Reading(header=header), []
        for file in self._files():
            content = read_bytes(file)
            text = re.sub("\r\n?", "\n", content.decode(encoding_of(content, file.name)))
            if hashlib.sha256(text.encode()).hexdigest() != self.checksums[file.name]:
                warnings.warn(
                    f"{file} does not have the checksum of UCI's file, so results may differ "
                    "from published ones.",
                    stacklevel=2,
                )
            uncommented = re.sub(r"(?m)^\|.*", "", text)
            parts.append(read_delimited(uncommented.encode(), file.name, header, reading))
        cells = stacked(parts)
        return cells.files, {name: Column(cells, k, reading) for k, name in enumerate(header)}

    def _groups(self, columns: Mapping[str, "Column"]) -> dict[str, Array]:
        chosen = (lookup("data.group", key_of(name), columns) for name in self.group_columns)
        return {column.name: column.names().text() for column in chosen}

    def _inputs(self, features: Mapping[str, Any]) -> Columns:
        hidden = () if self.group_as_feature else [key_of(name) for name in self.group_columns]
        if not (kept := {name: each for name, each in features.items() if name not in hidden}):
            raise InputError("data.group leaves no column to use as a feature. Name fewer.")
        return Columns(kept)

    def _files(self) -> list[Path]:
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
        features = [
            "age",
            "sex",
            "cp",
            "trestbps",
            "chol",
            "fbs",
            "restecg",
            "thalach",
            "exang",
            "oldpeak",
        ]
        files, columns = self._columns((*features, "slope", "ca", "thal", "num"))
        numbers = np.array([columns[name].numbers() for name in (*features, "num")])
        complete = ~np.isnan(numbers).any(axis=0)
        *inputs, diagnosis = numbers[:, complete]
        return Pool(
            self._inputs(dict(zip(features, inputs, strict=True))),
            (diagnosis > 0).astype(np.int64),
            ("healthy", "disease"),
            owners=files[complete],
            clients=("Cleveland", "Hungary", "Switzerland", "VA"),
            notes=[f"rows dropped for having a missing value: {np.sum(~complete):,}."],
            groups={name: text[complete] for name, text in self._groups(columns).items()},
        )


@dataclass(frozen=True)
class Adult(UCISource):
    """Census incomes from UCI, on two clients: people with a doctorate, and the rest."""

    name = "adult"
    directory = "adult"
    checksums = {
        "adult.data": "5b00264637dbfec36bdeaab5676b0b309ff9eb788d63554ca0a249491c86603d",
        "adult.test": "a2a9044bc167a35b2361efbabec64e89d69ce82d9790d2980119aac5fd7e9c05",
    }

    #: A column whose values are the clients instead, such as "occupation". It stays a feature.
    client: str | None = None

    def read(self, rng: np.random.Generator) -> Pool:
        header = (
            *("age", "workclass", "fnlwgt", "education", "education-num", "marital-status"),
            *("occupation", "relationship", "race", "sex", "capital-gain", "capital-loss"),
            *("hours-per-week", "native-country", "income"),
        )
        files, columns = self._columns(header)
        features = {header[k]: columns[header[k]].names() for k in (1, 3, 5, 6, 7, 8, 9, 13)}
        classes, incomes = ("<=50K", ">50K"), columns["income"].names()
        spelt = np.array([*(name.removesuffix(".") for name in incomes.names), ""])[incomes.codes]
        if len(odd := np.flatnonzero(~np.isin(spelt, classes))):
            columns["income"].refuse(odd[0], 'is neither "<=50K" nor ">50K". Correct it.')
        owners: Indices = np.ones(len(files), np.int64)
        owners[columns["education"].rows_with("Doctorate")] = 0
        clients: Sequence[str] = ("doctorate", "non-doctorate")
        if self.client is not None:
            owners, clients = lookup("data.client", key_of(self.client), columns).written_names()
        return Pool(
            self._inputs(features),
            (spelt == ">50K").astype(np.int64),
            classes,
            splits=files == 1,
            owners=owners,
            clients=clients,
            groups=self._groups(columns),
        )
