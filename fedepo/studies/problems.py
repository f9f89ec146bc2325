"""Where a study gets each seed's problem: from a scenario, a function, or one given problem."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from fedepo.errors import InputError
from fedepo.objectives.problem import Problem
from fedepo.randomness import Purpose, stream
from fedepo.runs.build import build_problem
from fedepo.runs.loading import find, load, load_without_problem
from fedepo.runs.scenario import RunConfig, Scenario
from fedepo.splits import TEST

Source = str | os.PathLike[str] | Problem | Callable[[int], Problem]


class Problems(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def home(self) -> Path:
        """The folder in which the user's own algorithms are looked for."""

    @property
    def is_one(self) -> bool:
        """Whether every seed has the same problem."""

    def build(self, seed: int, tuning: float) -> Problem:
        """With `tuning`, it has validation rows, by default that share, and no test rows."""

    def draws_test_rows(self, first: Problem) -> bool:
        """Whether the seed may decide which rows are the test rows."""


def problems_of(
    source: Source, overrides: Mapping[str, Any], resumed: Path | None
) -> tuple[Problems, RunConfig]:
    if isinstance(source, Problem) or callable(source):
        config, keys = load_without_problem(overrides)
        return _FromPython(source, keys), config
    file, scenario = find(source), load(source, overrides, resumed)
    return _FromScenario(scenario, file.stem, file.parent), scenario


@dataclass(frozen=True)
class _FromScenario:
    scenario: Scenario
    name: str
    home: Path
    is_one = False

    def build(self, seed: int, tuning: float) -> Problem:
        plan = dataclasses.replace(self.scenario.plan, seed=seed)
        return build_problem(dataclasses.replace(self.scenario, plan=plan), tuning)

    def draws_test_rows(self, first: Problem) -> bool:
        return bool(first.settings["data"].get("test_fraction"))


@dataclass(frozen=True)
class _FromPython:
    source: Problem | Callable[[int], Problem]
    keys: Mapping[str, Any]
    home: Path = dataclasses.field(default_factory=Path.cwd)

    @property
    def name(self) -> str:
        maker = getattr(self.source, "__name__", "")
        return f"your problem, {maker}(seed)" if maker.isidentifier() else "your problem"

    @property
    def is_one(self) -> bool:
        return isinstance(self.source, Problem)

    def build(self, seed: int, tuning: float) -> Problem:
        problem = self.source if isinstance(self.source, Problem) else _seeded(self.source, seed)
        problem = problem.updated(**self.keys)
        return problem.for_tuning(tuning, seed) if tuning else problem

    def draws_test_rows(self, first: Problem) -> bool:
        return callable(self.source) and TEST in first.clients.splits


def _seeded(function: Callable[[int], Problem], seed: int) -> Problem:
    """The global generators derive from the seed too, so that each call builds the same model."""
    from fedepo.objectives.neural import rng

    with rng.preserved():
        rng.seed_all(int(stream(seed, Purpose.MODEL).integers(2**32)))
        if isinstance(problem := function(seed), Problem):
            return problem.loaded(None, seed)
    raise InputError(
        f"the function returned a {type(problem).__name__} for seed {seed}. It should return "
        "a fedepo.Problem, as Problem.from_torch(model, clients) does."
    )
