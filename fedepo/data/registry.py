"""The data sources that a scenario can name."""

from fedepo.data.base import Source
from fedepo.data.images import Digits, FashionMNIST

_ALL: tuple[type[Source], ...] = (
    Digits,
    FashionMNIST,
)

SOURCES = {source.name: source for source in _ALL}
