import hashlib
import io
import urllib.request

import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.uci import Adult, Heart
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load
from tests.data.samples import read, save

HOSPITAL = (
    b"40,1,2,120,200,0,0,150,0,.5,?,?,?,0\n60,1,2,120,200,0,0,150,0,.5,1,0,3,3\n"
    + b"?," * 13
    + b"1\n"
)


@pytest.fixture
def archive(monkeypatch):
    """A fake archive that serves `HOSPITAL` as each of heart's files. Lists what it was asked."""
    asked = []
    monkeypatch.delenv("FEDEPO_DATA", raising=False)
    digest = hashlib.sha256(HOSPITAL).hexdigest()
    monkeypatch.setattr(Heart, "checksums", dict.fromkeys(Heart.checksums, digest))
    monkeypatch.setattr(
        urllib.request, "urlopen", lambda url, **_: asked.append(url) or io.BytesIO(HOSPITAL)
    )
    return asked


@pytest.mark.filterwarnings("error")
def test_heart_is_downloaded_once_and_prepared(archive):
    for _ in range(2):
        data = read(Heart(test_fraction=0.0))
        assert data.train.x.tolist() == [[-1] + [0] * 9, [1] + [0] * 9] * 4
        assert data.train.y.tolist() == [0, 1] * 4
        assert data.notes == ["rows dropped for having a missing value: 4."]
    assert len(archive) == 4 and archive[3].endswith("/heart-disease/processed.va.data")


def test_a_wrong_download_is_not_kept(archive, tmp_path):
    with pytest.raises(InputError, match="wrong checksum"):
        read(Adult())
    assert not list(tmp_path.rglob("*adult*"))


def test_without_a_network_the_message_names_the_files(monkeypatch):
    monkeypatch.delenv("FEDEPO_DATA", raising=False)
    with pytest.raises(InputError, match=r"no network.* adult.data, adult.test .* FEDEPO_DATA"):
        read(Adult())


def test_an_edited_file_draws_a_warning_and_a_resaved_one_does_not(archive, tmp_path):
    for name in Heart.checksums:
        save(tmp_path / name, b"\xef\xbb\xbf" + HOSPITAL.replace(b"\n", b"\r\n"))
    save(tmp_path / "processed.va.data", HOSPITAL * 2)
    with pytest.warns(UserWarning, match=r"processed\.va\.data does not have the checksum") as seen:
        assert read(Heart(path=tmp_path, test_fraction=0.0)).train.offsets[-1] == 10
    assert len(seen) == 1 and not archive


@pytest.mark.filterwarnings("error")
def test_the_real_files_have_the_published_sizes(public_data):
    assert np.diff(read(Heart(test_fraction=0.0)).train.offsets).tolist() == [303, 261, 46, 130]
    adult = read(Adult())
    assert (adult.train.x.shape, adult.test.x.shape) == ((32561, 99), (16281, 99))
    assert (adult.train.offsets[1], adult.test.offsets[1]) == (413, 181)
    assert adult.train.y.sum() + adult.test.y.sum() == 11687


def test_the_groups_of_the_real_files_have_the_published_sizes(public_data):
    adult = build_problem(load("adult-groups"))
    sizes = dict(zip(adult.objectives.names, adult.objectives.sizes, strict=True))
    assert (len(adult.clients.names), len(sizes)) == (15, 10)
    assert sizes["Black & Female"] + sizes["Black & Male"] == 3124
    assert sum(size for name, size in sizes.items() if name.endswith("Female")) == 10771
    assert adult.description["sample_shape"] == [99 - 5 - 2]
    heart = build_problem(load("heart", {"data.group": "sex", "data.test_fraction": 0}))
    assert heart.clients.groups.cells.toarray()[0].tolist() == [97, 206]
