"""Turns a scenario and its `[compare]` table into a study that is checked and ready to run."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Federation
from fedepo.data.base import Source
from fedepo.engine.job import make_job
from fedepo.errors import InputError
from fedepo.runs.checkpoint import FORMAT
from fedepo.runs.comparison import Comparison
from fedepo.runs.folder import check_free
from fedepo.runs.loading import find, load
from fedepo.runs.outputs import versions
from fedepo.runs.problem import Problem, prepare
from fedepo.runs.scenario import Scenario
from fedepo.settings import Count, check
from fedepo.studies.entrants import Choices, Entrant, enter
from fedepo.studies.records import STUDY

_DEFAULT_VALIDATION = 0.2
_NESTED = ("compare.settings.", "compare.search.")
#: These compare every pair of clients in every round.
_QUADRATIC = frozenset({"epo-search", "fedmgda", "fedfv"})
_MOST_CLIENTS_FOR_QUADRATIC = 50


@dataclass(frozen=True)
class Study:
    """The same problems and round budget for every entrant."""

    name: str
    scenario: Scenario
    comparison: Comparison
    entrants: Sequence[Entrant]
    #: The first seed's problem.
    first: Problem
    #: The share of training rows that judges a grid; 0 for the training objective.
    validation: float
    notes: Sequence[str]

    @property
    def seeds(self) -> range:
        return range(self.scenario.plan.seed, self.scenario.plan.seed + self.comparison.seeds)

    def problem(self, seed: int, tuning: bool) -> Problem:
        validation = self.validation if tuning else 0.0
        if seed == self.seeds[0] and not validation:
            return self.first
        plan = dataclasses.replace(self.scenario.plan, seed=seed)
        problem = prepare(dataclasses.replace(self.scenario, plan=plan), validation)
        if validation and problem.data is not None and not len(problem.data.test.y):
            raise InputError(
                f"compare.validation is {validation}, which leaves no client a validation row. "
                "Raise it, or set it to 0 to tune on the training loss."
            )
        return problem

    def reason_to_skip(self, entrant: Entrant) -> str | None:
        count = self.scenario.plan.clients_per_round or len(self.first.clients.names)
        slow = entrant.algorithm.name in _QUADRATIC and count > _MOST_CLIENTS_FOR_QUADRATIC
        if entrant.named or not slow:
            return None
        return (
            f"Its cost grows with the square of the {count:,} clients in a round. "
            "Name it in --algorithms to run it anyway."
        )

    def description(self) -> dict[str, Any]:
        """The content of `study.json`."""
        table = self.first.scenario.to_table()
        del table["algorithm"]
        table["compare"] = self.comparison.to_table()
        return {
            "format": FORMAT,
            "name": self.name,
            "scenario": table,
            "seeds": list(self.seeds),
            "validation": self.validation,
            "algorithms": {entrant.label: entrant.description() for entrant in self.entrants},
            "clients": list(self.first.clients.names),
            "data": self.first.description(),
            "fingerprint": self.first.fingerprint(),
            "notes": list(self.notes),
            "versions": versions(),
        }


def plan_study(
    source: str | os.PathLike[str],
    overrides: Mapping[str, Any],
    algorithms: Choices | None,
    seeds: int | None,
    folder: Path,
    resume: bool,
) -> Study:
    """Bad settings and a folder that is taken are refused before any data is read."""
    if seeds is not None:
        overrides = {**overrides, "compare.seeds": check("seeds", seeds, Count)}
    file, scenario = find(source), _scenario(source, overrides)
    comparison = scenario.compare
    assert comparison is not None
    entrants, notes = enter(comparison, algorithms, file.parent)
    validation = comparison.validation
    if not isinstance(scenario.data, Source) and validation:
        raise InputError(
            f'compare.validation does not apply to "{scenario.data.name}", which has no data.'
        )
    if validation is None:
        validation = _DEFAULT_VALIDATION if isinstance(scenario.data, Source) else 0.0
    check_free(folder, resume, STUDY)

    first = prepare(scenario)
    # What no algorithm could run is the scenario's fault, and not a row for each.
    make_job(first.clients, first.w0, _Undemanding(), scenario.preference, scenario.plan)
    if scenario.engine.address is None:
        first.clients.check_device(scenario.engine.device)
    notes += _unused(scenario)
    if _one_grid_would_leak(first, entrants):
        if comparison.tune_each_seed is None:
            comparison = dataclasses.replace(comparison, tune_each_seed=True)
        elif not comparison.tune_each_seed and comparison.seeds > 1:
            notes.append(
                "compare.tune_each_seed is false, but each seed draws its own test rows. The grid "
                "may have seen those of later seeds, so the test figures may flatter."
            )
    comparison = dataclasses.replace(comparison, tune_each_seed=bool(comparison.tune_each_seed))
    return Study(file.stem, scenario, comparison, entrants, first, validation, notes)


def _one_grid_would_leak(first: Problem, entrants: Sequence[Entrant]) -> bool:
    """Where the seed draws the test rows, one seed's training rows are another's test rows."""
    drawn = first.data is not None and first.data.test_fraction > 0
    return drawn and any(entrant.space for entrant in entrants)


class _Undemanding(Algorithm):
    def step(self, state: Any, clients: Federation) -> Any:
        return state


def _scenario(source: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Scenario:
    for key in overrides:
        if key.partition(".")[0] == "algorithm":
            raise InputError(
                f'"{key}" is for a single run. In a comparison, choose with --algorithms, and '
                "fix a setting as in compare.settings.afl.step_size=0.1."
            )
    flat = {key: value for key, value in overrides.items() if not key.startswith(_NESTED)}
    scenario = load(source, flat)
    table = copy.deepcopy((scenario.compare or Comparison()).to_table())
    if "rounds" in overrides and "compare.rounds" not in overrides:
        table.pop("rounds", None)
    for key in (key for key in overrides if key not in flat):
        _, section, rest = key.split(".", 2)
        label, _, field = rest.rpartition(".")
        if not label:
            raise InputError(f'"{key}" should read compare.{section}.ALGORITHM.SETTING.')
        inner = table.setdefault(section, {}).setdefault(label, {})
        inner[field] = overrides[key]
        if inner[field] is None:
            del inner[field]
    comparison = Comparison.from_table(table, "compare")
    plan = dataclasses.replace(scenario.plan, rounds=comparison.rounds or scenario.plan.rounds)
    if not plan.rounds:
        raise InputError("rounds is 0, which leaves nothing to compare. Raise it.")
    return dataclasses.replace(scenario, plan=plan, compare=comparison)


def _unused(scenario: Scenario) -> list[str]:
    notes = []
    algorithm = scenario.algorithm
    if ":" in (scenario.algorithm_name or "") or any(
        getattr(algorithm, field.name) != field.default for field in dataclasses.fields(algorithm)
    ):
        notes.append("[algorithm] is for `fedepo run`. A comparison reads [compare] instead.")
    engine = scenario.engine
    for key in ("actors", "timeout", "checkpoint_seconds"):
        if getattr(engine, key) != getattr(type(engine), key):
            notes.append(f"engine.{key} is for `fedepo run`. A trial runs whole in one process.")
    return notes
