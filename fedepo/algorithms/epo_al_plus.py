"""The projected augmented Lagrangian: the default algorithm."""

from dataclasses import dataclass

from fedepo.algorithms import first_order, quasi_newton
from fedepo.algorithms.base import Algorithm, Answer
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.first_order import FirstOrderState
from fedepo.algorithms.quasi_newton import QuasiNewtonState
from fedepo.algorithms.simplex import worst_mean
from fedepo.arrays import Floats
from fedepo.errors import InputError
from fedepo.settings import Positive, Share

PlusState = QuasiNewtonState | FirstOrderState


@dataclass(frozen=True, kw_only=True)
class EPOALPlus(Algorithm):
    """The method of multipliers for min-max: needs no tuning and no fair point.

        y = Π(p + η v)     φ(w; p) = yᵀv − ‖y − p‖² / 2η     ∇φ = G(r∘y)     p ← p + β (y − p)

    with v = r∘J and Π the projection onto the simplex. With exact losses φ is minimised by
    L-BFGS, and the run stops by itself. With batches, sampling or dropout, ∇φ goes to Adam.
    """

    name = "epo-al-plus"

    #: Minimise the mean of this worst share of the clients instead of the single worst.
    worst_share: Share | None = None
    #: Adam's step size, for runs with noise. By default it is estimated as the run goes.
    step_size: Positive | None = None

    def check(self, setting: Setting) -> None:
        if setting.exact and self.step_size is not None:
            raise InputError(
                "algorithm.step_size has no effect here: with exact losses, epo-al-plus finds "
                "its steps by a line search. Remove it."
            )
        if not setting.exact and setting.tolerance is not None:
            raise InputError(
                "tolerance cannot be honoured: with batches, sampling or dropout, epo-al-plus "
                "cannot measure its gap. Remove it, and set rounds."
            )

    def init(self, w: Floats, clients: Federation) -> PlusState:
        return (quasi_newton if clients.setting.exact else first_order).init(w, clients)

    def step(self, state: PlusState, clients: Federation) -> PlusState:
        cap = self._cap(len(clients.setting.names))
        if isinstance(state, QuasiNewtonState):
            return quasi_newton.step(state, clients, cap)
        return first_order.step(state, clients, cap, self.step_size)

    def answer(self, state: PlusState) -> Answer:
        return state.answer()

    def converged(self, previous: PlusState, state: PlusState, setting: Setting) -> bool:
        return isinstance(state, QuasiNewtonState) and quasi_newton.converged(state, setting)

    def objective(self, weighted_losses: Floats) -> float:
        return worst_mean(weighted_losses, self._cap(len(weighted_losses)))

    def _cap(self, count: int) -> float:
        return 1.0 if self.worst_share is None else min(1.0, 1 / (self.worst_share * count))
