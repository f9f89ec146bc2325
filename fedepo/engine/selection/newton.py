"""Solves many min-max problems of a linear model at once, by Newton's method.

Shapes: B fits, K clients, P parameters.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fedepo.algorithms.base import Algorithm, Answer
from fedepo.algorithms.federation import Setting
from fedepo.algorithms.interior_point import solve_dual
from fedepo.algorithms.simplex import worst_weights
from fedepo.arrays import Floats, Indices
from fedepo.errors import InputError
from fedepo.objectives.linear import LinearForm

_TOLERANCE = 1e-4  # on the promised decrease, relative to the objective
MOST_ROUNDS = 50  # for each objective
_ARMIJO = 0.1
_REMEMBERED_VALUES = 3


class Path(NamedTuple):
    """A stack of objectives: each is a `CellMap` and a cap on the dual."""

    own: Floats
    shares: Floats
    cap: Floats

    def objectives(self, values: Floats) -> Floats:
        """From the clients' values (B, K, any)."""
        own = self.own[..., None]
        return own * values + (1 - own) * (self.shares[:, None] @ values)

    def cell_weights(self, weights: Floats) -> Floats:
        return self.own * weights + self.shares * np.vecdot(1 - self.own, weights)[:, None]


class Fits(NamedTuple):
    """Each fit walks along the path at its own pace, from one optimum to the next."""

    #: The objective that it is solving, and the rounds spent on that.
    stage: Indices
    rounds: Indices
    #: The last accepted model and dual, and the Newton step from there.
    w: Floats
    dual: Floats
    w_move: Floats
    dual_move: Floats
    #: The share of the step to try next, and what the whole step promises.
    length: Floats
    decrease: Floats
    #: The objective at the last accepted models, newest first.
    recent: Floats


class Solutions(NamedTuple):
    """By objective, then by fit."""

    w: Floats
    #: Each client's sum of losses on the rows that the fit left out.
    held_out: Floats


class NewtonState(NamedTuple):
    fits: Fits
    solutions: Solutions
    #: Only to show progress: the initial model, and the losses of the fit that was sent first.
    shown: Answer


Stack = TypeVar("Stack", Fits, Solutions, Path)


@dataclass(frozen=True)
class NewtonPath(Algorithm):
    """Sequential quadratic programming. A round sends one model for each fit that is not done.

        λ ← argmax λᵀf − ½ λᵀ G H⁻¹ Gᵀ λ        w ← w − t H⁻¹ Gᵀ λ

    f and G are the weighted objectives and their gradients, and H is the Hessian of λᵀf. The line
    search compares with the worst of the recent values, or a kink would refuse good steps.
    """

    form: LinearForm
    path: Path
    #: For each fit, its L2 term and the fold that it leaves out.
    l2: Floats
    left_out: Indices

    def __post_init__(self) -> None:
        """No user gives these fields, so they need no check."""

    @property
    def asks_losses(self) -> bool:
        return False

    def init(self, w: Floats, clients: Any) -> NewtonState:
        (stages, count), fits = self.path.own.shape, len(self.l2)
        models, duals = np.zeros((fits, self.form.size)), np.full((fits, count), 1 / count)
        counter, zero = np.zeros(fits, np.int64), np.zeros(fits)
        recent = np.zeros((fits, _REMEMBERED_VALUES))
        return NewtonState(
            Fits(counter, counter, models, duals, models, 0 * duals, zero, zero, recent),
            Solutions(np.zeros((stages, *models.shape)), np.zeros((stages, *duals.shape))),
            Answer(w, duals[0]),
        )

    def answer(self, state: NewtonState) -> Answer:
        return state.shown

    def converged(self, previous: NewtonState, state: NewtonState, setting: Setting) -> bool:
        return bool((state.fits.stage == len(self.path.cap)).all())

    def step(self, state: NewtonState, clients: Any) -> NewtonState:
        live = np.flatnonzero(state.fits.stage < len(self.path.cap))
        fits, l2, r = _at(state.fits, live), self.l2[live, None], clients.preference
        path = _at(self.path, fits.stage)
        w = fits.w + fits.length[:, None] * fits.w_move
        dual = fits.dual + fits.length[:, None] * fits.dual_move
        reply = clients.linear_fits(
            self.form, w, self.left_out[live], path.cell_weights(r * dual).T
        )

        penalty = l2 / 2 * np.vecdot(w, w)[:, None]
        f = r * (path.objectives(reply.losses.T[..., None])[..., 0] + penalty)
        slopes = r[:, None] * (path.objectives(reply.gradients.swapaxes(0, 1)) + (l2 * w)[:, None])
        hessians = reply.hessians + (l2[:, 0] * (dual @ r))[:, None, None] * np.eye(w.shape[1])
        value = np.vecdot(worst_weights(f, path.cap[:, None]), f)
        w_move, new_dual, decrease = _newton_step(f, slopes, hessians, value, path.cap)

        first, solved = fits.rounds == 0, decrease <= _TOLERANCE * value
        enough = fits.recent.max(1) - _ARMIJO * fits.length * fits.decrease
        accepted = first | solved | (value <= enough)
        recent = np.column_stack([value, np.where(first[:, None], 0, fits.recent[:, :-1])])
        whole = np.ones(len(w))
        moved = Fits(
            fits.stage, fits.rounds, w, dual, w_move, new_dual - dual, whole, decrease, recent
        )
        found = _at(Solutions(w, reply.held_out.T), accepted)
        solutions = _put(state.solutions, (fits.stage[accepted], live[accepted]), found)
        fits = _put(_backtracked(fits, value), accepted, _at(moved, accepted))

        finished = solved | (fits.rounds >= MOST_ROUNDS - 1)
        fits = fits._replace(
            stage=fits.stage + finished,
            rounds=np.where(finished, 0, fits.rounds + 1),
            length=np.where(finished, 0, fits.length),
        )
        shown = state.shown._replace(losses=reply.losses[:, 0])
        return NewtonState(_put(state.fits, live, fits), solutions, shown)


def _newton_step(
    f: Floats, slopes: Floats, hessians: Floats, value: Floats, cap: Floats
) -> tuple[Floats, Floats, Floats]:
    """The step, its dual, and an upper bound on the decrease in the quadratic model."""
    hessians = hessians * (1 + 1e-12 * np.eye(hessians.shape[1]))  # for huge, collinear features
    unit = np.where(value > 0, value, 1)[:, None]
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(hessians))
        z = slopes @ whiten.mT
        dual = solve_dual(f / unit, z / np.sqrt(unit)[..., None], cap, _TOLERANCE / 10)
    except np.linalg.LinAlgError:
        raise InputError(
            "generalize: the features or the targets are too large to fit. Standardise them."
        ) from None
    pull = np.vecmat(dual, z)
    return -np.vecmat(pull, whiten), dual, value - np.vecdot(dual, f) + np.vecdot(pull, pull) / 2


def _backtracked(fits: Fits, value: Floats) -> Fits:
    """To the minimum of the parabola through the old value, its slope and this value."""
    promised = 2 * fits.length * fits.decrease
    excess = np.maximum(value - fits.recent[:, 0] + promised, np.finfo(float).tiny)
    factor = np.clip(np.nan_to_num(promised / np.maximum(2 * excess, promised)), 0.1, 0.5)
    return fits._replace(length=fits.length * factor)


def _at(stack: Stack, index: Any) -> Stack:
    return type(stack)(*(field[index] for field in stack))


def _put(stack: Stack, index: Any, values: Stack) -> Stack:
    copies: list[Any] = [field.copy() for field in stack]
    for copy, value in zip(copies, values, strict=True):
        copy[index] = value
    return type(stack)(*copies)
