"""Distributionally robust federated averaging."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, State, spread, unbiasing
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.options import (
    STEP_SIZE,
)
from fedepo.algorithms.simplex import project
from fedepo.algorithms.stopping import at_rest
from fedepo.arrays import Floats, Indices
from fedepo.config import Positive, Share, Size
from fedepo.errors import InputError


@dataclass(frozen=True)
class DRFA(Algorithm):
    """Local SGD on clients drawn by λ, and one dual step a round (Deng, Kamani and Mahdavi, 2020).

        w ← w − mean δ_k        λ ← Π(λ + τ γ z)        z_k = (K / m) r_k J_k(w′)

    w′ is the mean of the local models after a random one of the τ steps, and z is measured on
    the round's m uniformly sampled clients. The last iterate is returned.
    """

    name = "drfa"
    search_space = {"step_size": (0.01, 3.0), "dual_step_size": (0.0003, 0.3)}

    #: The clients' step size.
    step_size: Positive = STEP_SIZE
    dual_step_size: Positive = 0.01
    _: KW_ONLY
    local_steps: Size = 1
    local_epochs: Size | None = None
    step_decay: Share = 1.0

    one_step = property(options.is_one_step)
    work = property(options.local_work)

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)
        if self.local_epochs is not None:
            raise InputError(
                "local_epochs cannot be honoured: drfa needs all clients to take the same number "
                "of steps. Give local_steps."
            )

    @property
    def asks_losses(self) -> bool:
        return False

    def step(self, state: State, clients: Federation) -> State:
        rng = clients.rng()
        chosen, weights = _draw(state.dual, clients, rng)
        w = snapshot = state.w
        if len(chosen):
            peek = int(rng.integers(self.local_steps)) + 1
            work = options.work_in(self, clients)
            work = work if peek == self.local_steps else replace(work, peek=peek)
            updates = clients.among(chosen).train(state.w, work, weights).updates
            w, snapshot = state.w - updates[: len(w)], state.w - updates[-len(w) :]
        z = spread(unbiasing(clients) * clients.preference * clients.losses(snapshot), clients)
        return State(w, project(state.dual + self.local_steps * self.dual_step_size * z))

    def converged(self, previous: State, state: State, setting: Setting) -> bool:
        return at_rest(previous, state, setting, "w", "dual")


def _draw(dual: Floats, clients: Federation, rng: np.random.Generator) -> tuple[Indices, Floats]:
    """The clients that train, with their shares of the mean. None if all with λ_k > 0 are away."""
    reachable, count = clients.reachable(), len(clients.present)
    chosen = reachable[dual[reachable] > 0]
    shares = dual[chosen] / dual[chosen].sum()
    # Where everyone can take part, the draw's expectation costs no more and has no noise.
    if len(chosen) and count < len(reachable):
        shares = rng.multinomial(count, shares) / count
    return chosen[shares > 0], shares[shares > 0]
