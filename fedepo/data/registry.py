"""The data sources that a scenario can name."""

from fedepo.data.base import Source
from fedepo.data.images import Digits, FashionMNIST
from fedepo.data.leaf import Leaf
from fedepo.data.synthetic import Synthetic
from fedepo.data.tables.source import Table
from fedepo.data.uci import Adult, Heart
from fedepo.data.vision import CIFAR10, CIFAR100, EMNIST, KMNIST, MNIST, QMNIST

_ALL: tuple[type[Source], ...] = (
    Table,
    Leaf,
    Heart,
    Adult,
    Synthetic,
    Digits,
    FashionMNIST,
    MNIST,
    KMNIST,
    QMNIST,
    EMNIST,
    CIFAR10,
    CIFAR100,
)

SOURCES = {source.name: source for source in _ALL}
