"""torchvision's MNIST-like and CIFAR sets, which torchvision downloads, checks and reads."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from fedepo.arrays import Array
from fedepo.data.base import Pool, Source
from fedepo.data.downloads import download
from fedepo.data.images import image_pool
from fedepo.data.locations import cache_folder, data_folders
from fedepo.errors import InputError


@dataclass(frozen=True)
class VisionSource(Source):
    """`path` is what torchvision calls `root`. Pixels are divided by 255."""

    paths = ("path",)
    #: The class in `torchvision.datasets`.
    dataset: ClassVar[str]

    path: str | None = None
    classes: tuple[int | str, ...] | None = None

    def read(self, rng: np.random.Generator) -> Pool:
        train, test = self._splits()
        (x, y, names), (test_x, test_y, _) = self._arrays(train), self._arrays(test)
        labels = np.concatenate([y, test_y])
        is_test = np.arange(len(labels)) >= len(y)
        return image_pool(np.concatenate([x, test_x]), labels, is_test, 255, names, self.classes)

    def _options(self) -> dict[str, Any]:
        return {}

    def _arrays(self, split: Any) -> tuple[Array, Array, list[str]]:
        """The images with their channels first, the labels, and the names of the classes."""
        images, labels = np.asarray(split.data), np.asarray(split.targets)
        return (
            images[:, None] if images.ndim == 3 else images.transpose(0, 3, 1, 2),
            labels if labels.ndim == 1 else labels[:, 0],  # QMNIST adds the writer and more
            [name.partition(" - ")[0] for name in split.classes],  # "0 - zero"
        )

    def _splits(self) -> list[Any]:
        from torchvision import datasets

        def opened(root: Path, download: bool = False) -> list[Any]:
            kind, options = getattr(datasets, self.dataset), self._options()
            return [kind(root, train=t, download=download, **options) for t in (True, False)]

        failure: Exception | None = None
        for root in data_folders(self.path):
            try:
                return opened(root)
            except Exception as error:  # a damaged file raises whatever its parser does
                failure = error
        if self.path is not None:
            cause = str(failure).partition(". You can use")[0]
            raise InputError(
                f"data.path: torchvision cannot read {self.dataset} from {self.path} ({cause}). "
                "Name the folder that torchvision calls root, or unset data.path to download it."
            )
        download(
            self.dataset,
            partial(opened, download=True),
            f"Fetch it with torchvision.datasets.{self.dataset}(root, download=True), and name "
            "root in data.path or FEDEPO_DATA.",
        )
        return opened(cache_folder())


@dataclass(frozen=True)
class MNIST(VisionSource):
    """Handwritten digits, 28 × 28 pixels, through torchvision."""

    name = "mnist"
    dataset = "MNIST"


@dataclass(frozen=True)
class KMNIST(VisionSource):
    """Ten cursive Japanese characters, 28 × 28 pixels, through torchvision."""

    name = "kmnist"
    dataset = "KMNIST"


@dataclass(frozen=True)
class QMNIST(VisionSource):
    """MNIST rebuilt with its full test set, through torchvision."""

    name = "qmnist"
    dataset = "QMNIST"


@dataclass(frozen=True)
class EMNIST(VisionSource):
    """Handwritten digits and letters, 28 × 28 pixels, through torchvision."""

    name = "emnist"
    dataset = "EMNIST"

    split: Literal["balanced", "byclass", "bymerge", "letters", "digits", "mnist"] = "balanced"

    def _options(self) -> dict[str, Any]:
        return {"split": self.split}

    def _arrays(self, split: Any) -> tuple[Array, Array, list[str]]:
        images, labels, names = super()._arrays(split)
        unused = int(self.split == "letters")  # its labels start at 1
        # The files hold every image transposed.
        return images.swapaxes(2, 3), labels - unused, names[unused:]


@dataclass(frozen=True)
class CIFAR10(VisionSource):
    """Colour photographs of 10 classes, 32 × 32 pixels, through torchvision."""

    name = "cifar10"
    dataset = "CIFAR10"


@dataclass(frozen=True)
class CIFAR100(VisionSource):
    """Colour photographs of 100 classes, 32 × 32 pixels, through torchvision."""

    name = "cifar100"
    dataset = "CIFAR100"
