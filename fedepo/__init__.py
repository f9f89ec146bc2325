"""Fair (min-max) federated learning on Ray.

The names exported here are the public interface. The modules behind them may change.
"""

from importlib.metadata import version

from fedepo.algorithms.afl import AFL
from fedepo.algorithms.base import Algorithm, Answer, State
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.algorithms.fedavg import FedAvg
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.subgradient import Subgradient
from fedepo.api.minimize import minimize
from fedepo.api.run import run
from fedepo.engine.distributed.cluster import cluster
from fedepo.engine.result import Result
from fedepo.errors import ClientError, InputError, RunError
from fedepo.local_work import LocalWork

__version__ = version("fedepo")

__all__ = [
    "AFL",
    "EPOAL",
    "Algorithm",
    "Answer",
    "ClientError",
    "EPOALPlus",
    "FedAvg",
    "Federation",
    "InputError",
    "LocalWork",
    "Result",
    "RunError",
    "State",
    "Subgradient",
    "cluster",
    "minimize",
    "run",
]
