"""The data sources that a scenario can name."""

from fedepo.data.base import Source
from fedepo.data.images import Digits, FashionMNIST
from fedepo.data.uci import Heart

_ALL: tuple[type[Source], ...] = (
    Digits,
    FashionMNIST,
    Heart,
)

SOURCES = {source.name: source for source in _ALL}
