"""Personal models that are held near a global one."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.options import STEP_SIZE
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Array, Floats
from fedepo.config import NonNegative, Positive, Share, Size
from fedepo.errors import listing
from fedepo.local_work import Client, LocalWork


class DittoState(NamedTuple):
    w: Floats
    dual: Floats
    #: Whether each client has ever taken part.
    trained: Array
    #: The sum of the distances that the personal models went in the last round.
    moved: float = 0.0


@dataclass(frozen=True)
class Ditto(Algorithm):
    """A personal model for each client, held near FedAvg's global one (Li et al., 2021).

        w ← w − mean δ        u_k ← u_k − η (∇J_k(u_k) + λ (u_k − w))   in each local step

    Each client keeps its u_k, which starts as the initial model. The run's losses and metrics are
    those of the u_k, which are in `Result.personal_models`.
    """

    name = "ditto"
    search_space = {"step_size": (0.01, 3.0), "proximal": (0.1, 2.0)}
    personalizes = True

    #: The clients' step size, for both models.
    step_size: Positive = STEP_SIZE
    #: λ. With 0, each client trains alone.
    proximal: NonNegative = 1.0
    _: KW_ONLY
    local_steps: Size = 5
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)

    def init(self, w: Floats, clients: Federation) -> DittoState:
        count = len(clients.present)
        return DittoState(w, uniform(count), np.zeros(count, dtype=bool))

    def init_client_state(self, w: Floats) -> Floats:
        return w

    def step(self, state: DittoState, clients: Federation) -> DittoState:
        shares = uniform(len(clients.present))
        update = partial(_client_update, options.work_in(self, clients), self.proximal)
        means, dual = clients.for_each_client(update, (state.w,), shares), spread(shares, clients)
        moved = float(means[-1]) * len(shares)
        return DittoState(state.w - means[:-1], dual, state.trained | (dual > 0), moved)

    def converged(self, previous: DittoState, state: DittoState, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w") and state.moved <= (setting.tolerance or 0)

    def explain(self, state: DittoState, losses: Floats, setting: Setting) -> str:
        if not (absent := [setting.names[k] for k in np.flatnonzero(~state.trained).tolist()]):
            return ""
        return (
            f"The personal model of {listing(absent)}, who never took part, is still the initial "
            "one. Raise rounds."
        )


def _client_update(
    work: LocalWork, proximal: float, client: Client, w: Floats
) -> tuple[Floats, Floats]:
    delta, personal = client.train(w, work), client.state
    # `LocalWork.proximal` pulls to where the steps began. The correction moves that point to w.
    held = replace(work, proximal=proximal, correction=proximal * (personal - w))
    own = client.train(personal, held)
    return np.append(delta, np.linalg.norm(own)), personal - own
