"""Federated averaging with a proximal term."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer, uniform
from fedepo.algorithms.fedavg import averaging_step
from fedepo.algorithms.federation import Federation
from fedepo.algorithms.optimizers.base import OptimizerState, answer_of
from fedepo.algorithms.options import MOMENTUM, STEP_SIZE, OptimizerName, ScheduleName
from fedepo.arrays import Floats
from fedepo.config import Fraction, NonNegative, Positive, Share, Size
from fedepo.local_work import LocalWork


@dataclass(frozen=True)
class FedProx(Algorithm):
    """FedAvg whose clients are pulled back to the global model (Li et al., 2020).

        w_k ← w_k − η (g_k + μ (w_k − w))

    The pull is zero in the first local step, so with only one this is FedAvg.
    """

    name = "fedprox"
    search_space = {"step_size": (0.01, 3.0), "proximal": (0.001, 1.0)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    #: μ.
    proximal: NonNegative = 0.1
    _: KW_ONLY
    optimizer: OptimizerName = "sgd"
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "constant"
    averaging: bool = False
    local_steps: Size = 5
    local_epochs: Size | None = None
    step_decay: Share = 1.0
    server_step_size: Positive | None = None
    weighting: Literal["size", "equal"] = "size"

    descend = options.descend
    server_step = options.server_step
    one_step = property(options.is_one_step)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    @property
    def work(self) -> LocalWork:
        return replace(options.local_work(self), proximal=self.proximal)

    @property
    def asks_losses(self) -> bool:
        return self.one_step

    def init(self, w: Floats, clients: Federation) -> OptimizerState:
        return OptimizerState(w, uniform(len(clients.present)))

    def step(self, state: OptimizerState, clients: Federation) -> OptimizerState:
        return averaging_step(self, state, clients)

    def answer(self, state: OptimizerState) -> Answer:
        return answer_of(state.w, state.dual, state.moments)
