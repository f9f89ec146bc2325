"""Fair (min-max) federated learning on Ray.

The names exported here are the public interface. The modules behind them may change.
"""

from importlib.metadata import version
from typing import TYPE_CHECKING

from fedepo.algorithms.aaggff import AAggFF
from fedepo.algorithms.afl import AFL
from fedepo.algorithms.base import Algorithm, Answer, State, spread, unbiasing, uniform
from fedepo.algorithms.ditto import Ditto
from fedepo.algorithms.drfa import DRFA
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.epo_search import EPOSearch
from fedepo.algorithms.fedavg import FedAvg
from fedepo.algorithms.federation import Federation, Setting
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
from fedepo.algorithms.simplex import project
from fedepo.algorithms.smooth_max import SmoothMax
from fedepo.algorithms.subgradient import Subgradient
from fedepo.algorithms.term import TERM
from fedepo.api.compare import ComparisonResult, compare
from fedepo.api.load import TrainedModel, load
from fedepo.api.minimize import minimize
from fedepo.api.run import run
from fedepo.api.train import train
from fedepo.engine.diagnoses.base import Diagnosis
from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.history import History
from fedepo.engine.records import ClientResult
from fedepo.engine.result import Result
from fedepo.errors import ClientError, InputError, RunError
from fedepo.local_work import LocalResult, LocalWork
from fedepo.metrics.base import Metric
from fedepo.objectives.problem import Problem

if TYPE_CHECKING:
    from fedepo.api.estimators import FairClassifier, FairRegressor
else:

    def __getattr__(name: str) -> type:
        """The estimators are imported on first use: they load scikit-learn, pandas and torch."""
        if name not in ("FairClassifier", "FairRegressor"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from fedepo.api import estimators

        return getattr(estimators, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = version("fedepo")

__all__ = [
    "AFL",
    "DRFA",
    "EPOAL",
    "TERM",
    "AAggFF",
    "Algorithm",
    "Answer",
    "ClientError",
    "ClientResult",
    "ComparisonResult",
    "Diagnosis",
    "Ditto",
    "EPOALPlus",
    "EPOSearch",
    "FairClassifier",
    "FairRegressor",
    "FedAvg",
    "FedFV",
    "FedLF",
    "FedMDFG",
    "FedMGDA",
    "FedMinMax",
    "FedProx",
    "Federation",
    "GroupDRO",
    "History",
    "InputError",
    "LocalResult",
    "LocalWork",
    "Metric",
    "Problem",
    "PropFair",
    "QFedAvg",
    "Result",
    "RunError",
    "Scaffold",
    "Setting",
    "SmoothMax",
    "State",
    "Subgradient",
    "TrainedModel",
    "cluster",
    "compare",
    "load",
    "minimize",
    "project",
    "run",
    "spread",
    "train",
    "unbiasing",
    "uniform",
]
