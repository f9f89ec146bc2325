"""Runs the library's own update rules on an instance: one setting, or a whole grid in step."""

import copy
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from fedepo.algorithms.base import Algorithm, State
from fedepo.algorithms.epo_al import EPOAL
from fedepo.algorithms.federation import Federation, Setting
from fedepo.algorithms.smooth_max import SmoothMax
from fedepo.algorithms.subgradient import Subgradient
from fedepo.arrays import Floats
from fedepo.engine.job import Plan, make_job
from fedepo.objectives.problem import Problem
from fedepo.randomness import Purpose, stream
from fedepo.studies.paper.instances import Instance

#: These rules reduce along axis 0 only. So given one model per column, and arrays as
#: hyper-parameters, one call of `step` advances every setting of a grid.
_COLUMNWISE = (EPOAL, SmoothMax, Subgradient)


class AnchorClients:
    """The part of `Federation` that the paper's rules use, without the engine's bookkeeping."""

    def __init__(self, instance: Instance, rounds: int) -> None:
        self.present = np.arange(len(instance.anchors))
        problem = Problem.from_functions(
            instance.objectives, instance.w0, preference=instance.preference
        )
        job = make_job(problem, EPOAL(), Plan(rounds=rounds))
        self.setting: Setting = job.setting  # the same whatever the algorithm
        self.preference, self.sizes = self.setting.preference, self.setting.sizes
        self.round = 0
        self._instance = instance
        self._w = self._losses = self._slopes = cast(Floats, np.empty(0))

    def rng(self) -> np.random.Generator:
        return stream(0, Purpose.SERVER, self.round)

    def losses(self, w: Floats, *, whole: bool = False, trial: bool = False) -> Floats:
        if w is not self._w:
            self._w, (self._losses, self._slopes) = w, self._instance.evaluate(w)
        return self._losses

    def weighted_gradient(self, weights: Floats) -> Floats:
        pulls = weights * self._slopes
        return pulls.sum(axis=0) * self._w - self._instance.anchors.T @ pulls

    def gradients(self) -> Floats:
        return self._slopes[:, None] * (self._w - self._instance.anchors)


class Run:
    """One setting on one instance, or several settings of a columnwise rule."""

    def __init__(self, settings: Sequence[Algorithm], instance: Instance, steps: int) -> None:
        self._algorithm = settings[0]
        self._clients = cast(Federation, AnchorClients(instance, steps))
        self.state = self._algorithm.init(instance.w0, self._clients)
        self.converged = False
        if len(settings) > 1:
            self._algorithm = _stacked(settings)
            self._clients.preference = instance.preference[:, None]
            self.state = State(*(np.tile(part[:, None], len(settings)) for part in self.state))

    def step(self) -> None:
        before, clients = self.state, self._clients
        clients.round += 1
        self.state = self._algorithm.step(before, clients)
        self.converged = self._algorithm.converged(before, self.state, clients.setting)

    def losses(self) -> Floats:
        """The J_k of the model that the run would return now."""
        answer = self._algorithm.answer(self.state)
        return self._clients.losses(answer.w) if answer.losses is None else answer.losses

    def worst(self) -> Floats:
        """max r∘J, for each setting."""
        return (self._clients.preference * self.losses()).max(axis=0)


class Sweep:
    """All the settings of one algorithm, advanced together so that all can stop together."""

    def __init__(self, settings: Sequence[Algorithm], instance: Instance, steps: int) -> None:
        together = isinstance(settings[0], _COLUMNWISE)
        groups = [settings] if together else [[setting] for setting in settings]
        self.runs = [Run(group, instance, steps) for group in groups]
        self._steps = steps

    def levels(self, until: Callable[[Floats], bool] | None = None) -> Floats:
        """max r∘J by step (from 0) and setting, up to the first row that meets `until`.

        A setting that has diverged is at infinity.
        """
        rows = [self._row()]
        with np.errstate(over="ignore", invalid="ignore"):
            while len(rows) <= self._steps and not (until and until(rows[-1])):
                if not (going := [run for run in self.runs if not run.converged]):
                    break
                for run in going:
                    run.step()
                rows.append(self._row())
        return np.where(np.isnan(rows), np.inf, rows)

    def _row(self) -> Floats:
        return np.hstack([run.worst() for run in self.runs])


def _stacked(settings: Sequence[Algorithm]) -> Algorithm:
    """One algorithm whose fields are arrays. Each entry was checked when its setting was made."""
    stacked = copy.copy(settings[0])
    for field in stacked.field_names():
        object.__setattr__(stacked, field, np.array([getattr(one, field) for one in settings]))
    return stacked
