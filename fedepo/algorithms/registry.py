"""The algorithms that a scenario can name."""

from fedepo.algorithms.aaggff import AAggFF
from fedepo.algorithms.afl import AFL
from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.ditto import Ditto
from fedepo.algorithms.drfa import DRFA
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.epo_search import EPOSearch
from fedepo.algorithms.fedavg import FedAvg
from fedepo.algorithms.fedfv import FedFV
from fedepo.algorithms.fedlf import FedLF
from fedepo.algorithms.fedmdfg import FedMDFG
from fedepo.algorithms.fedmgda import FedMGDA
from fedepo.algorithms.fedminmax import FedMinMax
from fedepo.algorithms.fedprox import FedProx
from fedepo.algorithms.group_dro import GroupDRO
from fedepo.algorithms.propfair import PropFair
from fedepo.algorithms.q_fedavg import QFedAvg
from fedepo.algorithms.scaffold import Scaffold
from fedepo.algorithms.smooth_max import SmoothMax
from fedepo.algorithms.subgradient import Subgradient
from fedepo.algorithms.term import TERM

_ALL: tuple[type[Algorithm], ...] = (
    EPOALPlus,
    EPOAL,
    Subgradient,
    SmoothMax,
    EPOSearch,
    FedAvg,
    AFL,
    DRFA,
    GroupDRO,
    QFedAvg,
    TERM,
    PropFair,
    FedMGDA,
    FedFV,
    FedMinMax,
    AAggFF,
    FedMDFG,
    FedLF,
    FedProx,
    Scaffold,
    Ditto,
)

ALGORITHMS = {algorithm.name: algorithm for algorithm in _ALL}


def compared_by_default(unit: str) -> list[str]:
    """Those of a comparison that names none. A stored one resumes only with the same list."""
    # Groups take no local steps. And Ditto's figures are not those of one shared model.
    unsuited = (FedProx, Scaffold) if unit == "group" else (FedMinMax,)
    return [
        name for name, kind in ALGORITHMS.items() if kind not in unsuited and not kind.personalizes
    ]
