"""What is beyond a limit is refused before the work that the limit is there to prevent."""

import bz2
import gzip
import lzma
from unittest.mock import Mock

import pandas as pd
import pytest

from fedepo import InputError
from fedepo.data.archives import read_bytes
from fedepo.data.limits import LIMITS
from fedepo.data.tables.new_rows import encode_rows
from tests.data.samples import read_table, save, zipped

LONG = "hospital,x,outcome\n" + "A,1,0\n" * 2000


@pytest.fixture
def no_parsing(monkeypatch):
    monkeypatch.setattr("csv.reader", Mock(side_effect=AssertionError))
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", Mock(side_effect=AssertionError))


@pytest.mark.usefixtures("no_parsing")
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_rows_are_counted_without_parsing(tmp_path, monkeypatch, ending):
    monkeypatch.setitem(LIMITS, "rows", 1000)
    with pytest.raises(InputError, match="2,000 rows, but the limit is 1,000"):
        read_table(save(tmp_path / "t.csv", LONG.replace("\n", ending)))


@pytest.mark.usefixtures("no_parsing")
def test_the_rows_of_several_files_add_up(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "rows", 3000)
    pd.DataFrame({"x": range(2000)}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"up to b\.parquet: .* rows, but the limit is 3,000"):
        read_table(save(tmp_path / "a.csv", LONG).parent)


@pytest.mark.parametrize("delimiter", ",; ")
def test_a_line_of_too_many_cells_is_not_split(tmp_path, monkeypatch, delimiter):
    monkeypatch.setattr("fedepo.data.tables.delimited.cells_of", Mock(side_effect=AssertionError))
    with pytest.raises(InputError, match="50,000 columns, but the limit is 20,000"):
        read_table(save(tmp_path / "t.csv", (delimiter.join(["ab"] * 50_000) + "\n") * 3))


@pytest.mark.parametrize(
    "pack",
    [
        *(gzip.compress, bz2.compress, lzma.compress),
        lambda content: zipped({"t.csv": content}),
        lambda content: zipped({"[Content_Types].xml": "", "xl/sharedStrings.xml": content}),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "xlsx"],
)
def test_the_limit_on_bytes_holds_for_what_is_unpacked(tmp_path, monkeypatch, pack):
    monkeypatch.setitem(LIMITS, "bytes", 5000)
    with pytest.raises(InputError, match="12,019 bytes, but the limit is 5,000"):
        read_table(save(tmp_path / "t", pack(LONG.encode())))


def test_a_new_number_that_float32_cannot_hold_is_refused():
    saved = {"columns": [{"name": "x", "mean": 0, "deviation": 1}], "reading": {}}
    with pytest.raises(InputError, match=r'"x" holds 1e\+39, which is too large'):
        encode_rows(pd.DataFrame({"x": [None, 1e39]}), saved, "float32")


def test_a_stream_that_is_measured_first_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("fedepo.data.archives._KEPT", 100)
    assert read_bytes(save(tmp_path / "t", gzip.compress(LONG.encode()))) == LONG.encode()
