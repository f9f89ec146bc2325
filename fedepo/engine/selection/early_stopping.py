"""Wraps any algorithm, to watch its loss on held-out rows and stop when that no longer falls."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedepo.algorithms.base import Algorithm, Answer
from fedepo.algorithms.federation import Setting
from fedepo.arrays import Floats
from fedepo.engine.selection.candidates import Candidate, Score

_LEAST_PATIENCE = 40  # rounds; fewer would end inside Prodigy's warm-up
_PROGRESS = 0.01


def _is_due(number: int) -> bool:
    """The best model can come very early, and a late one changes slowly."""
    return number % (2 if number < 30 else 10 * (1 + number // 200)) == 0


class StoppingState(NamedTuple):
    inner: Any
    #: The best round's figures and model, and the latest score.
    best: Candidate
    best_w: Floats
    latest: float = math.inf
    #: The score and the clients' mean loss when each last made progress, and the round of that.
    marks: tuple[float, float] = (math.inf, math.inf)
    progressed: int = 0
    stopped: bool = False

    @property
    def w(self) -> Any:
        return getattr(self.inner, "w", None)


@dataclass(frozen=True)
class EarlyStopping(Algorithm):
    inner: Algorithm
    candidate: Candidate
    score: Score
    #: If not, only the last model is scored.
    stops: bool

    def __post_init__(self) -> None:
        """No user gives these fields, so they need no check."""

    @property
    def asks_losses(self) -> bool:
        return self.inner.asks_losses

    @property
    def _lean(self) -> bool:
        return self.inner._lean

    def init(self, w: Floats, clients: Any) -> StoppingState:
        return StoppingState(
            self.inner.init(w, clients), self.candidate._replace(score=math.inf), w
        )

    def step(self, state: StoppingState, clients: Any) -> StoppingState:
        inner, number, setting = (
            self.inner.step(state.inner, clients),
            clients.round,
            clients.setting,
        )
        converged = self.inner.converged(state.inner, inner, setting) or self.inner.exhausted(inner)
        state, w = state._replace(inner=inner, stopped=converged), self.inner.answer(inner).w
        due = self.stops and _is_due(number)
        if not ((due or converged or number == setting.rounds) and np.isfinite(w).all()):
            return state

        counts, sums = clients.held_out_moments(w).sum(1)[:, 0].T
        now = self.score.of(self.candidate, sums, counts, setting.preference)._replace(round=number)
        if now.score < state.best.score:
            state = state._replace(best=now, best_w=w)
        # The worst clients often get worse first, while the model learns what they have in common.
        figures = np.array([now.score, np.mean(sums[counts > 0] / counts[counts > 0])])
        if (better := figures + _PROGRESS * np.abs(figures) < state.marks).any():
            marks = tuple(np.where(better, figures, state.marks).tolist())
            state = state._replace(marks=marks, progressed=number)
        # Steps shrink as a run goes on, so each gain takes about as long as all those before it.
        stalled = self.stops and number - state.progressed >= max(_LEAST_PATIENCE, state.progressed)
        return state._replace(latest=now.score, stopped=converged or stalled)

    def answer(self, state: StoppingState) -> Answer:
        return self.inner.answer(state.inner)

    def converged(self, previous: StoppingState, state: StoppingState, setting: Setting) -> bool:
        return state.stopped
