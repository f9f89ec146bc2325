"""The projected augmented Lagrangian: the default algorithm."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context

import numpy as np

from fedepo.algorithms import options
from fedepo.algorithms.base import Algorithm, Answer
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.optimizers.base import answer_of
from fedepo.algorithms.options import (
    MOMENTUM,
    OptimizerName,
    ScheduleName,
)
from fedepo.algorithms.plus import first_order, quasi_newton, sqp
from fedepo.algorithms.plus.first_order import FirstOrderState
from fedepo.algorithms.plus.quasi_newton import QuasiNewtonState
from fedepo.algorithms.plus.record import STALLED_ROUNDS, Record
from fedepo.algorithms.simplex import worst_mean
from fedepo.arrays import Floats
from fedepo.config import Fraction, Positive, Share, Size
from fedepo.errors import InputError

PlusState = QuasiNewtonState | FirstOrderState

_BOTTOMLESS = -1e100
_HOLDERS_SHOWN = 4


@dataclass(frozen=True, kw_only=True)
class EPOALPlus(Algorithm):
    """The method of multipliers for min-max: needs no tuning and no fair point.

        y = Π(p + η v)     φ(w; p) = yᵀv − ‖y − p‖² / 2η     ∇φ = G(r∘y)     p ← p + β (y − p)

    with v = r∘J and Π the projection onto the simplex. With exact losses φ is minimised by
    L-BFGS, and the run stops by itself. With batches, sampling, dropout or local steps, ∇φ goes
    to a server optimiser that estimates its own step size.
    """

    name = "epo-al-plus"
    later_keys = ("precondition",)

    #: Minimise the mean of this worst share of the clients instead of the single worst.
    worst_share: Share | None = None
    #: For a linear model with exact losses: whether clients send their features' second moments.
    precondition: bool = True

    #: SGD steps, or passes over its rows, that a client takes in a round. Their size is automatic.
    local_steps: Size = 1
    local_epochs: Size | None = None

    # The rest is for runs with noise or local steps only.
    optimizer: OptimizerName = "warm-prodigy"
    #: Needed by every optimiser but Prodigy, whose own estimate it multiplies.
    step_size: Positive | None = None
    momentum: Fraction = MOMENTUM
    schedule: ScheduleName = "inverse-sqrt"
    averaging: bool = True

    descend = options.descend

    def __post_init__(self) -> None:
        super().__post_init__()
        options.check_options(self)
        if not self.optimizer.endswith("prodigy") and self.step_size is None:
            raise InputError(f'step_size is needed by the optimizer "{self.optimizer}".')

    @property
    def _lean(self) -> bool:
        return type(self) is EPOALPlus  # a subclass is the user's own rule

    def check(self, setting: Setting) -> None:
        if not self._searches_lines(setting):
            if setting.tolerance is not None:
                raise InputError(
                    "tolerance cannot be honoured by epo-al-plus with local steps. Remove it, and "
                    "set rounds."
                )
            return
        # Stored scenarios name either form of Prodigy, as the default of their day.
        optimizer = "prodigy" if self.optimizer == "prodigy" else EPOALPlus.optimizer
        default = EPOALPlus(
            worst_share=self.worst_share, precondition=self.precondition, optimizer=optimizer
        ).to_table()
        if changed := [key for key, value in self.to_table().items() if value != default.get(key)]:
            raise InputError(
                f"algorithm.{changed[0]} has no effect here: with exact losses, epo-al-plus finds "
                "its steps by a line search. Remove it."
            )

    def init(self, w: Floats, clients: Federation) -> PlusState:
        form = quasi_newton if self._searches_lines(clients.setting) else first_order
        return form.init(w, clients)

    def step(self, state: PlusState, clients: Federation) -> PlusState:
        cap = self._cap(len(clients.setting.names))
        if isinstance(state, QuasiNewtonState):
            if self.precondition and state.record.losses is None:
                state = sqp.prepared(state, clients)
            return (sqp if state.sqp else quasi_newton).step(state, clients, cap)
        return first_order.step(state, clients, cap, self, self.step_size or 1.0)

    def answer(self, state: PlusState) -> Answer:
        if isinstance(state, QuasiNewtonState):
            return state.answer()
        return answer_of(state.w, state.dual, state.moments)

    def converged(self, previous: PlusState, state: PlusState, setting: Setting) -> bool:
        return isinstance(state, QuasiNewtonState) and state.record.converged(setting)

    def objective(self, weighted_losses: Floats) -> float:
        return worst_mean(weighted_losses, self._cap(len(weighted_losses)))

    def explain(self, state: PlusState, losses: Floats, setting: Setting) -> str:
        sentences = []
        if self.worst_share is not None and self.worst_share < 1:
            value = self.objective(setting.preference * losses)
            sentences.append(f"The mean of the worst {100 * self.worst_share:g} % is {value:.7g}.")
        if isinstance(state, QuasiNewtonState):
            sentences += [
                "" if self.worst_share == 1 else _holders(state.record.dual, setting),
                *self._verdict(state.record, setting),
            ]
        else:
            why = "The clients took local steps" if setting.exact else "The losses were noisy"
            sentences.append(f"{why}, so the first-order form ran and claims no bound.")
        return " ".join(filter(None, sentences))

    def _verdict(self, record: Record, setting: Setting) -> Iterator[str]:
        bound = record.lower_bound()
        if bound is not None and record.objective - bound > max(
            abs(record.objective), record.first_objective - record.objective
        ):
            yield "The lower bound is still too loose to tell anything."
        elif bound is not None:
            what = "worst weighted loss" if self.worst_share is None else "mean"
            shown = Context(prec=7, rounding=ROUND_FLOOR).create_decimal(bound)
            gap = record.objective - bound
            yield f"No model has a {what} below {shown:g} (gap {gap:.1e})."
        elif setting.convexity and record.bound == -math.inf:
            yield "The lower bound could not be confirmed, so none is claimed."
        else:
            if setting.convexity:
                yield f"The losses are not {setting.convexity:g}-strongly convex, as was claimed."
            yield (
                f"KKT residuals: stationarity {record.stationarity:.1e}, complementarity "
                f"{record.complementarity:.1e}. Without strong convexity no bound is claimed."
            )
        if record.objective < _BOTTOMLESS:
            yield "The losses seem to have no lower bound."
        elif record.idle >= STALLED_ROUNDS and not record.converged(setting):
            yield (
                f"The last {record.idle:,} rounds brought no progress. Check that the gradients "
                "are those of the losses, and that the losses are smooth and free of noise."
            )

    def _searches_lines(self, setting: Setting) -> bool:
        return setting.exact and options.is_one_step(self)

    def _cap(self, count: int) -> float:
        return 1.0 if self.worst_share is None else min(1.0, 1 / (self.worst_share * count))


def _holders(dual: Floats, setting: Setting) -> str:
    holders = np.argsort(-dual, kind="stable")[: np.count_nonzero(dual > 1e-9)].tolist()
    shown = ", ".join(f'"{setting.names[k]}" {dual[k]:.3f}' for k in holders[:_HOLDERS_SHOWN])
    more = ", …" if len(holders) > _HOLDERS_SHOWN else ""
    return (
        f"{setting.unit.title()}s that hold the maximum: {len(holders):,} of {len(dual):,} "
        f"(weights {shown}{more})."
    )
