import hashlib
import pickle
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from urllib.request import urlopen

import numpy as np
import pytest
from torchvision import datasets

from fedepo import InputError
from fedepo.data import images, vision
from fedepo.data.images import Digits, FashionMNIST
from fedepo.data.partitions import IID, ByLabel, Shards
from tests.data.samples import read, save, save_idx

PIXELS = np.arange(3 * 28 * 28).reshape(3, 28, 28) % 251
LABELS = np.array([2, 1, 2])


@pytest.fixture(autouse=True)
def no_system_data(monkeypatch, tmp_path):
    monkeypatch.delenv("FEDEPO_DATA", raising=False)
    monkeypatch.setattr(images, "_DEBIAN", tmp_path / "absent")


def save_mnist(folder, prefixes=("train", "t10k"), suffix=""):
    for prefix, rows in zip(prefixes, (3, 2), strict=True):
        save_idx(folder / f"{prefix}-images-idx3-ubyte{suffix}", PIXELS[:rows])
        save_idx(folder / f"{prefix}-labels-idx1-ubyte{suffix}", LABELS[:rows])


def assert_images(source, pixels=PIXELS[:, None], names=("2", "1", "2")):
    data = read(source, IID(1))
    assert data.train.x == pytest.approx(pixels / 255)
    assert data.test.x == pytest.approx(pixels[:2] / 255)
    assert tuple(data.classes[label] for label in data.train.y) == names


def test_digits_are_renumbered_in_the_order_chosen():
    data = read(Digits(classes=(8, "3"), test_fraction=0.0), ByLabel())
    assert data.names == ["8", "3"]
    assert np.diff(data.train.offsets).tolist() == [174, 183]  # UCI's description of the set
    assert data.train.x.shape[1:] == (1, 8, 8) and data.train.x.max() == 1


@pytest.mark.parametrize("classes", [(1, 10), (1, 1), (1,), (1, "ten")])
def test_bad_classes(classes):
    with pytest.raises(InputError, match=r"data\.classes"):
        read(Digits(classes=classes))


def test_fashion_mnist_from_a_folder_and_damaged(tmp_path, monkeypatch):
    save_mnist(tmp_path / "fashion-mnist", suffix=".gz")
    monkeypatch.setenv("FEDEPO_DATA", str(tmp_path))
    assert_images(FashionMNIST(), names=("pullover", "trouser", "pullover"))
    file = tmp_path / "fashion-mnist" / "t10k-images-idx3-ubyte.gz"
    save(file, file.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{file.name} is damaged"):
        read(FashionMNIST())


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """The four files on a server on loopback, torchvision's only mirror. It logs the requests."""
    folder, requests = tmp_path / "mirror", []
    save_mnist(folder, suffix=".gz")

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    digests = [(f.name, hashlib.md5(f.read_bytes()).hexdigest()) for f in sorted(folder.iterdir())]
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        for kind in (datasets.MNIST, datasets.FashionMNIST):
            monkeypatch.setattr(kind, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
            monkeypatch.setattr(kind, "resources", digests)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("urllib.request.urlopen", urlopen)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield folder, requests
        server.shutdown()


def cut(file):
    save(file, file.read_bytes()[:-20])


def labels_of(source):
    return read(source(), IID(1)).train.y.tolist()


@pytest.mark.parametrize("source", [FashionMNIST, vision.MNIST])
def test_a_download_happens_once_and_again_if_the_cache_is_damaged(tmp_path, mirror, source):
    _, requests = mirror
    assert labels_of(source) == [2, 1, 2]
    once = len(requests)
    assert labels_of(source) == [2, 1, 2] and len(requests) == once > 0
    cut(tmp_path / "cache" / "fedepo" / source.__name__ / "raw" / "train-images-idx3-ubyte")
    for _ in range(2):
        assert labels_of(source) == [2, 1, 2] and len(requests) == 2 * once


def test_a_cut_archive_in_the_cache_is_replaced(tmp_path, mirror):
    raw = tmp_path / "cache" / "fedepo" / "FashionMNIST" / "raw"
    save_mnist(raw, suffix=".gz")
    cut(raw / "train-images-idx3-ubyte.gz")
    assert labels_of(FashionMNIST) == [2, 1, 2]


@pytest.mark.parametrize("source", [FashionMNIST, vision.MNIST])
def test_a_download_that_is_cut_short_leaves_nothing(tmp_path, mirror, source):
    cut(mirror[0] / "train-images-idx3-ubyte.gz")
    with pytest.raises(InputError, match=r"could not be downloaded.*corrupted"):
        labels_of(source)
    assert not list((tmp_path / "cache" / "fedepo").iterdir())


def test_the_users_own_damaged_files_are_left_alone(tmp_path, mirror, monkeypatch):
    file = tmp_path / "own" / "MNIST" / "raw" / "train-images-idx3-ubyte"
    save_mnist(file.parent)
    cut(file)
    damaged = file.read_bytes()
    with pytest.raises(InputError, match="torchvision cannot read MNIST"):
        read(vision.MNIST(path=tmp_path / "own"))
    monkeypatch.setenv("FEDEPO_DATA", str(tmp_path / "own"))
    assert labels_of(vision.MNIST) == [2, 1, 2]
    assert file.read_bytes() == damaged


@pytest.mark.parametrize("source", [FashionMNIST, vision.MNIST, vision.CIFAR10])
def test_missing_files_say_what_to_do(tmp_path, source):
    with pytest.raises(InputError, match=r"could not be downloaded.* FEDEPO_DATA"):
        read(source())
    with pytest.raises(InputError, match=r"data\.path: "):
        read(source(path=tmp_path))


def test_mnist_and_kmnist(tmp_path):
    save_mnist(tmp_path / "MNIST" / "raw")
    save_mnist(tmp_path / "KMNIST" / "raw")
    assert_images(vision.MNIST(path=tmp_path))
    assert_images(vision.KMNIST(path=tmp_path), names=("su", "ki", "su"))


def test_emnist_letters_are_upright_and_start_at_a(tmp_path):
    save_mnist(tmp_path / "EMNIST" / "raw", ("emnist-letters-train", "emnist-letters-test"))
    upright = np.array([[image.T] for image in PIXELS])
    assert_images(vision.EMNIST(path=tmp_path, split="letters"), upright, ("b", "a", "b"))


def test_qmnist_takes_the_class_from_its_long_labels(tmp_path):
    for split, rows in (("train", 3), ("test", 2)):
        raw, labels = tmp_path / "QMNIST" / "raw", LABELS[:rows, None] + np.arange(8)
        save_idx(raw / f"qmnist-{split}-images-idx3-ubyte", PIXELS[:rows])
        save_idx(raw / f"qmnist-{split}-labels-idx2-int", labels, kind=12)
    assert_images(vision.QMNIST(path=tmp_path))


@pytest.mark.parametrize("source", [vision.CIFAR10, vision.CIFAR100])
def test_cifar_has_its_channels_first(tmp_path, monkeypatch, source):
    kind = getattr(datasets, source.dataset)
    pixels = (np.arange(3 * 3072).reshape(3, 3072) % 251).astype(np.uint8)

    def stored(name, value):
        file = save(tmp_path / kind.base_folder / name, pickle.dumps(value))
        return name, hashlib.md5(file.read_bytes()).hexdigest()

    for files, rows in (("train_list", 3), ("test_list", 2)):
        batch = {"data": pixels[:rows], "labels": LABELS[:rows].tolist()}
        monkeypatch.setattr(kind, files, [stored(files, batch)])
    name, digest = stored("names", {"key": ["ant", "bee", "cat"]})
    monkeypatch.setattr(kind, "meta", {"filename": name, "key": "key", "md5": digest})
    assert_images(source(path=tmp_path), pixels.reshape(3, 3, 32, 32), ("cat", "bee", "cat"))


@pytest.fixture
def ten_classes(tmp_path):
    """200 training images and 100 test images, each of one grey that tells its split."""
    for prefix, rows, grey in (("train", 200, 0), ("t10k", 100, 255)):
        save_idx(tmp_path / f"{prefix}-images-idx3-ubyte", np.full((rows, 2, 2), grey))
        save_idx(tmp_path / f"{prefix}-labels-idx1-ubyte", np.arange(rows) % 10)
    return str(tmp_path)


def classes_by_client(split):
    return [set(labels.tolist()) for labels in np.split(split.y, split.offsets[1:-1])]


def test_merged_splits_deal_all_the_images(ten_classes):
    data = read(FashionMNIST(ten_classes, merge_splits=True, test_fraction=0.1), IID(3))
    assert (len(data.train.y), len(data.test.y)) == (270, 30)
    assert set(data.train.x.ravel()) == set(data.test.x.ravel()) == {0, 1}


def test_test_rows_may_be_dealt_by_a_draw_of_their_own(ten_classes):
    alike, apart = (
        read(FashionMNIST(ten_classes), Shards(10, 2, separate_test=each)) for each in (False, True)
    )
    assert classes_by_client(alike.train) == classes_by_client(alike.test)
    assert classes_by_client(alike.train) == classes_by_client(apart.train)
    assert classes_by_client(apart.train) != classes_by_client(apart.test)
    assert np.diff(apart.test.offsets).tolist() == [10] * 10
    assert max(map(len, classes_by_client(apart.test))) == 2
    with pytest.raises(InputError, match="separate_test needs test rows"):
        read(FashionMNIST(ten_classes, test_fraction=0.2), Shards(separate_test=True))


def test_max_rows_cuts_only_the_training_rows(ten_classes):
    data = read(FashionMNIST(ten_classes), ByLabel((1, 2, 7), max_rows=30))
    assert np.diff(data.train.offsets).tolist() == [20, 30, 30]
    assert np.diff(data.test.offsets).tolist() == [10, 20, 70]
    assert classes_by_client(data.train) == classes_by_client(data.test)
