"""EPO Search: a linear program chooses the weights of every step."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fedepo.algorithms.base import Algorithm, spread, uniform
from fedepo.algorithms.epo_al import refuse_negative
from fedepo.algorithms.federation import Federation, Setting
from fedepo.arrays import Floats
from fedepo.config import Positive

_BALANCED = 1e-4  # the authors' ε
_SMALLEST_SHARE = 1e-12  # stands in for a zero loss under the logarithm
_PER_THREAD = threading.local()


class SearchState(NamedTuple):
    w: Floats
    #: The last round's β.
    dual: Floats
    #: The programs posed so far, and those of them that had no solution.
    programs: int = 0
    fallbacks: int = 0


@dataclass(frozen=True)
class EPOSearch(Algorithm):
    """Exact Pareto optimal search (Mahapatra and Rajan, 2020), with restricted descent.

        w ← w − μ Gβ        β on the simplex, from `search_weights`

    A round needs every client's own gradient, and costs O(K²d) plus a linear program. If that
    program has no solution, β is the normalised preference, as in the authors' training code.
    With sampled clients, the program is that of the sample.
    """

    name = "epo-search"
    search_space = {"step_size": (0.001, 3.0)}

    step_size: Positive = 0.1

    def init(self, w: Floats, clients: Federation) -> SearchState:
        return SearchState(w, uniform(len(clients.present)))

    def step(self, state: SearchState, clients: Federation) -> SearchState:
        losses = clients.losses(state.w)
        refuse_negative(losses, clients, self.name)
        gradients = clients.gradients()
        solved = search_weights(losses, gradients, clients.preference)
        weights = clients.preference / clients.preference.sum() if solved is None else solved
        return SearchState(
            w=state.w - self.step_size * (weights @ gradients),
            dual=spread(weights, clients),
            programs=state.programs + 1,
            fallbacks=state.fallbacks + (solved is None),
        )

    def explain(self, state: SearchState, losses: Floats, setting: Setting) -> str:
        if not state.fallbacks:
            return ""
        return (
            f"The linear program had no solution in {state.fallbacks:,} of {state.programs:,} "
            "rounds, which used the normalised preference as weights instead."
        )


def search_weights(losses: Floats, gradients: Floats, preference: Floats) -> Floats | None:
    """β for one gradient per row, or None if the program has no solution.

    With C = GᵀG, u = v / Σv, m = Σ u log(K u), a = r∘(log(K u) − m) and s = Ca: while m > ε,
    maximise βᵀs to balance the losses; after that, maximise Σ Cβ to lower them all.
    """
    count = len(losses)
    weighted = preference * np.maximum(losses, 0)
    shares = weighted / weighted.sum() if weighted.any() else uniform(count)
    logs = np.log(count * np.maximum(shares, _SMALLEST_SHARE))
    imbalance = shares @ logs
    # β does not depend on the gradients' common scale, but their squares can over- or underflow.
    scaled = gradients / (np.abs(gradients).max() or 1.0)
    gram = scaled @ scaled.T
    gains = gram @ (preference * (logs - imbalance))

    if imbalance <= _BALANCED:
        # As the losses level out, s shrinks to rounding error, which must not be scaled up.
        gains /= preference.max() * gram.max() or 1.0
        rows, floors = _unit_rows(gram, np.zeros(count))
        return _maximise(
            gram.sum(axis=0), np.vstack([rows, gains]), np.append(floors, min(gains.max(), 0))
        )
    if gains.max() <= 0:
        return _maximise(gains, *_unit_rows(gram, np.zeros(count)))
    worst = weighted == weighted.max()
    bound = worst | (gains <= 0)
    return _maximise(gains, *_unit_rows(gram[bound], np.where(worst, 0, gains)[bound]))


def _unit_rows(rows: Floats, floors: Floats) -> tuple[Floats, Floats]:
    """The same constraints at a size that suits HiGHS's absolute tolerances."""
    sizes = np.abs(rows).max(axis=1)
    sizes[sizes == 0] = 1
    return rows / sizes[:, None], floors / sizes


def _maximise(objective: Floats, rows: Floats, floors: Floats) -> Floats | None:
    """argmax objectiveᵀβ over the simplex, subject to rows·β ≥ floors."""
    import highspy

    count, height = len(objective), len(rows) + 1
    entries = np.append(rows, np.ones(count))
    ceilings = np.full(height, np.inf)
    ceilings[-1] = 1
    solver = _solver()
    passed = solver.passModel(
        count,
        height,
        len(entries),
        highspy.MatrixFormat.kRowwise,
        highspy.ObjSense.kMaximize,
        0.0,
        objective / (np.abs(objective).max() or 1.0),
        np.zeros(count),
        np.ones(count),
        np.append(floors, 1),
        ceilings,
        np.arange(0, len(entries), count, dtype=np.int32),
        np.arange(len(entries), dtype=np.int32) % count,
        entries,
        np.zeros(count, dtype=np.int32),  # every variable is continuous
    )
    if passed == highspy.HighsStatus.kError:
        return None
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    weights = np.maximum(solver.getSolution().col_value, 0)
    return weights / weights.sum()


def _solver() -> Any:
    """This thread's HiGHS. Making one costs more than a small program; it remembers nothing."""
    if not hasattr(_PER_THREAD, "solver"):
        import highspy

        solver = _PER_THREAD.solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")  # a dense program has nothing to remove
        solver.setOptionValue("simplex_scale_strategy", 0)  # the rows are scaled already
    return _PER_THREAD.solver
