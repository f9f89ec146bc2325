"""The image sources: scikit-learn's digits and Fashion-MNIST."""

import gzip
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fedepo.arrays import Array
from fedepo.data.base import Numbers, Pool, Source
from fedepo.data.downloads import download
from fedepo.data.locations import cache_folder, data_folders
from fedepo.errors import InputError, suggest

_DEBIAN = Path("/usr/share/datasets/fashion-mnist")
_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_GARMENTS = (
    *("T-shirt", "trouser", "pullover", "dress", "coat"),
    *("sandal", "shirt", "sneaker", "bag", "ankle boot"),
)


@dataclass(frozen=True)
class Digits(Source):
    """1,797 handwritten digits of 8 × 8 pixels, from UCI, embedded in scikit-learn."""

    name = "digits"

    classes: tuple[int | str, ...] | None = None

    def read(self, rng: np.random.Generator) -> Pool:
        from sklearn.datasets import load_digits

        digits = load_digits()
        names = [str(digit) for digit in range(10)]
        return image_pool(digits.images[:, None], digits.target, None, 16, names, self.classes)


@dataclass(frozen=True)
class FashionMNIST(Source):
    """70,000 images of clothes, 28 × 28 pixels, from Zalando Research."""

    name = "fashion-mnist"
    paths = ("path",)

    path: str | None = None
    classes: tuple[int | str, ...] | None = None
    #: Deal the official test images too, and test on `test_fraction` of each client's.
    merge_splits: bool = False

    def read(self, rng: np.random.Generator) -> Pool:
        x, y, test_x, test_y = self._arrays()
        if (len(x), len(test_x)) != (len(y), len(test_y)) or x.shape[1:] != test_x.shape[1:]:
            raise InputError("data.path: the image files and the label files do not match.")
        images, labels = np.concatenate([x, test_x])[:, None], np.concatenate([y, test_y])
        is_test = None if self.merge_splits else np.arange(len(labels)) >= len(y)
        return image_pool(images, labels, is_test, 255, _GARMENTS, self.classes)

    def _arrays(self) -> list[Array]:
        downloaded = cache_folder() / "FashionMNIST"
        if files := next(filter(None, map(_find, data_folders(self.path, _DEBIAN))), None):
            try:
                return [read_idx(file) for file in files]
            except InputError:
                if self.path is not None or downloaded not in files[0].parents:
                    raise  # the user's own files are never replaced
        if self.path is not None:
            raise InputError(
                f"data.path: {self.path} does not hold Fashion-MNIST's four files, "
                f"such as {_FILES[0]}.gz."
            )
        _download()
        return [read_idx(file) for file in _find(downloaded)]


def image_pool(
    images: Array,
    labels: Array,
    is_test: Array | None,
    brightest: float,
    names: Sequence[str],
    classes: Sequence[int | str] | None,
) -> Pool:
    """A pool of the chosen classes, given by number or name and renumbered in that order."""
    if classes is None:
        return Pool(Numbers(images, brightest), labels.astype(np.int64), names, is_test)
    chosen = [_class_number(each, names) for each in classes]
    if len(set(chosen)) != len(chosen) or len(chosen) < 2:
        raise InputError(f"data.classes should be two or more different classes: {list(classes)}.")
    renumbered = np.full(256, -1)
    renumbered[chosen] = np.arange(len(chosen))
    keep = renumbered[labels] >= 0
    return Pool(
        Numbers(images[keep], brightest),
        renumbered[labels[keep]],
        [names[number] for number in chosen],
        None if is_test is None else is_test[keep],
    )


def read_idx(file: Path) -> Array:
    """An IDX file of unsigned bytes, gzipped or not."""
    try:
        content = file.read_bytes()
        content = gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
        if content[:3] != b"\0\0\x08":
            raise ValueError("it has no IDX header")
        shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
        return np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape)
    except (OSError, EOFError, ValueError, IndexError, zlib.error) as error:
        raise InputError(f"{file} is damaged ({error}). Fetch it again.") from None


def _class_number(given: int | str, names: Sequence[str]) -> int:
    if isinstance(given, int):
        if 0 <= given < len(names):
            return given
        raise InputError(f"data.classes: no class {given}. They run from 0 to {len(names) - 1}.")
    if given not in names:
        raise InputError(f'data.classes: no class "{given}". {suggest(given, names)}')
    return names.index(given)


def _find(root: Path) -> list[Path]:
    for folder in (root, root / "fashion-mnist", root / "FashionMNIST" / "raw", root / "raw"):
        for suffix in ("", ".gz"):
            files = [folder / (name + suffix) for name in _FILES]
            if all(file.is_file() for file in files):
                return files
    return []


def _download() -> None:
    from torchvision import datasets

    download(
        "Fashion-MNIST",
        lambda root: datasets.FashionMNIST(root, download=True),
        "Install Debian's package dataset-fashion-mnist, or put the four .gz files from "
        "github.com/zalandoresearch/fashion-mnist in a folder and name it in data.path "
        "or FEDEPO_DATA.",
    )
