"""The algorithms that a scenario can name."""

from fedepo.algorithms.afl import AFL
from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.fedavg import FedAvg
from fedepo.algorithms.subgradient import Subgradient

_ALL: tuple[type[Algorithm], ...] = (
    EPOALPlus,
    EPOAL,
    Subgradient,
    FedAvg,
    AFL,
)

ALGORITHMS = {algorithm.name: algorithm for algorithm in _ALL}
