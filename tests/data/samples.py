"""Small data files, and the shortest way to read them."""

import gzip
import io
import tarfile
import zipfile

import numpy as np

from fedepo.data.federate import federate
from fedepo.data.tables.source import Table

HEADER = ["hospital", "âge", "income", "ward", "outcome"]
ROWS = [
    ["Zürich", 20, 1000.5, "café", 0],
    ["St. Mary's", 40, 3000.5, "heart, east", 1],
    ["Zürich", 40, None, "café", 1],
    ["St. Mary's", 20, 1000.5, None, 0],
    ["Zürich", None, 3000.5, "heart, east", 0],
]
CLEAN = """hospital,âge,income,ward,outcome
Zürich,20,1000.5,café,0
St. Mary's,40,3000.5,"heart, east",1
Zürich,40,,café,1
St. Mary's,20,1000.5,,0
Zürich,,3000.5,"heart, east",0
"""


def assert_is_the_sample(data):
    """By hand: âge is 30 ± 10 and income is 2000.5 ± 1000."""
    assert list(data.names) == ["St. Mary's", "Zürich"]
    assert list(data.classes) == ["0", "1"]
    assert data.train.offsets.tolist() == [0, 2, 5]
    assert data.train.y.tolist() == [1, 0, 0, 1, 0]
    assert data.train.x.tolist() == [
        [1, 1, 0, 1],
        [-1, -1, 0, 0],
        [-1, -1, 1, 0],
        [1, 0, 1, 0],
        [0, 1, 0, 1],
    ]


def save(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return file


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, inner in files.items():
            archive.writestr(zipfile.ZipInfo(name), inner, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def tarred(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text.encode())
            archive.addfile(entry, io.BytesIO(text.encode()))
    return content.getvalue()


def read(source, partition=None, seed=0, **options):
    return federate(source, partition, seed, "float64", **options)


def read_table(path, **settings):
    usual = {"label": "outcome", "client": "hospital", "test_fraction": 0.0}
    return read(Table(path=path, **usual | settings))


def column_file(folder, cells, delimiter=",", name="x"):
    """A table of one client whose only feature has the given cells."""
    rows = [f'A{delimiter}"{cell}"{delimiter}{k % 2}' for k, cell in enumerate(cells)]
    return save(folder / "t.csv", "\n".join([delimiter.join(["hospital", name, "outcome"]), *rows]))


def save_idx(file, values, kind=8):
    header = bytes([0, 0, kind, values.ndim]) + np.array(values.shape, ">u4").tobytes()
    content = header + values.astype(np.uint8 if kind == 8 else ">i4").tobytes()
    save(file, gzip.compress(content) if file.suffix == ".gz" else content)
