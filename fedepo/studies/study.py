"""Turns a scenario or a problem, and its `[compare]` table, into a study that is ready to run."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fedepo.algorithms.base import Algorithm
from fedepo.algorithms.federation import Federation
from fedepo.arrays import digest
from fedepo.config import Seed, check
from fedepo.engine.distributed.cluster import starts_private
from fedepo.engine.job import QUADRATIC, make_job
from fedepo.errors import InputError
from fedepo.metrics.base import LOSS
from fedepo.objectives.problem import Problem
from fedepo.runs.comparison import Comparison, Seeds
from fedepo.runs.folder import check_free
from fedepo.runs.formats import FORMAT, STUDY, read_versioned
from fedepo.runs.loading import checked_overrides
from fedepo.runs.outputs import described_data, described_metrics, versions
from fedepo.runs.scenario import RunConfig
from fedepo.splits import VALIDATION
from fedepo.studies.candidates import Candidate, Choices, candidates_of
from fedepo.studies.judging import metric_name, with_metric
from fedepo.studies.problems import Problems, Source, problems_of
from fedepo.studies.references import check_references

_DEFAULT_VALIDATION = 0.2
_NESTED = ("compare.settings.", "compare.search.")
_MOST_CLIENTS_FOR_QUADRATIC = 50
#: The length of the default list before `study.json` said whether its algorithms were named.
_FIRST_DEFAULTS = 14


@dataclass(frozen=True)
class Study:
    """The same problems and round budget for every candidate."""

    problems: Problems
    config: RunConfig
    comparison: Comparison
    candidates: Sequence[Candidate]
    #: The first seed's problem.
    first: Problem
    #: The share of training rows that judges a grid; 0 for the training objective.
    validation: float
    notes: Sequence[str]
    #: Whether the user listed the algorithms.
    named: bool

    @property
    def seeds(self) -> range:
        return range(self.config.plan.seed, self.config.plan.seed + self.comparison.seeds)

    def problem(self, seed: int, tuning: bool) -> Problem:
        validation = self.validation if tuning else 0.0
        if seed == self.seeds[0] and not validation:
            return self.first
        problem = with_metric(self.problems.build(seed, validation), self.comparison.metric)
        if validation and not problem.objectives.split_sizes(VALIDATION).any():
            raise InputError(
                f"compare.validation is {validation}, which leaves no {problem.unit} a validation "
                "row. Raise it, or set it to 0 to tune on the training loss."
            )
        return problem

    def reason_to_skip(self, candidate: Candidate) -> str | None:
        unit, count = self.first.unit, len(self.first.objectives.names)
        if unit == "client":
            count = self.config.plan.clients_per_round or count
        slow = candidate.algorithm.name in QUADRATIC and count > _MOST_CLIENTS_FOR_QUADRATIC
        if candidate.named or not slow:
            return None
        return (
            f"Its cost grows with the square of the {count:,} {unit}s in a round. "
            "Name it in --algorithms to run it anyway."
        )

    def description(self) -> dict[str, Any]:
        """The content of `study.json`."""
        table = self.config.to_table(self.first)
        del table["algorithm"]
        table["compare"] = self.comparison.to_table()
        fingerprint = self.first.fingerprint()
        if self.first.from_python:  # trials from another initial model would not be comparable
            fingerprint["initial model"] = digest([self.first.w0.astype(float)])
        return {
            "format": FORMAT,
            "first_format": FORMAT,  # these two decide the defaults of a study that is resumed
            "precondition": True,
            "name": self.problems.name,
            "scenario": table,
            "seeds": list(self.seeds),
            "validation": self.validation,
            "own_validation": bool(self.first.clients.split_sizes(VALIDATION).any()),
            "one_problem": self.problems.is_one,
            "algorithms": {
                candidate.label: candidate.description() for candidate in self.candidates
            },
            "named": self.named,
            "clients": list(self.first.clients.names),
            "fair_to": f"{self.first.unit}s",
            "groups": self.first.clients.groups and self.first.clients.groups.all_names,
            "data": described_data(self.first),
            "metrics": described_metrics(self.first),
            "fingerprint": fingerprint,
            "notes": list(self.notes),
            "versions": versions(),
        }


def plan_study(
    source: Source,
    overrides: Mapping[str, Any] | None,
    algorithms: Choices | None,
    seeds: int | None,
    folder: Path,
    resume: bool,
    references: bool | None = None,
) -> Study:
    """Bad settings and a folder that is taken are refused before any data is read."""
    overrides = checked_overrides(overrides)
    if seeds is not None:
        overrides = {**overrides, "compare.seeds": check("seeds", seeds, Seeds)}
    if references is not None:
        overrides = {**overrides, "compare.references": check("references", references, bool)}
    problems, config = _configured(source, overrides, folder if resume else None)
    comparison = config.compare
    assert comparison is not None
    named = algorithms is not None or comparison.algorithms is not None
    begun = _defaults_as_begun(folder) if resume and not named else None
    candidates, notes = candidates_of(comparison, algorithms, problems.home, begun_with=begun)
    check_free(folder, resume, STUDY)

    first = problems.build(config.plan.seed, 0.0)
    if algorithms is None and first.unit == "group":
        candidates, notes = candidates_of(comparison, None, problems.home, first.unit, begun)
    if comparison.references:
        check_references(first, [candidate.label for candidate in candidates])
    # Under generalize each run has its own objective, so their training losses do not compare.
    if comparison.metric is not None or first.generalize:
        given = LOSS if comparison.metric is None else comparison.metric
        comparison = dataclasses.replace(comparison, metric=metric_name(given, first))
        first = with_metric(first, comparison.metric)
    validation = comparison.validation
    if validation and not first.clients.has_rows:
        kind = first.settings["data"]["source"]
        raise InputError(f'compare.validation does not apply to "{kind}", which has no data.')
    if validation and VALIDATION in first.clients.splits:
        raise InputError("compare.validation is set, but the data has validation rows. Give one.")
    if validation is None:
        validation = _DEFAULT_VALIDATION if first.clients.has_rows else 0.0
        if (held := first.clients.split_sizes(VALIDATION).sum()) > 0:
            validation = float(held / (held + first.clients.sizes.sum()))
    # What no algorithm could run is the scenario's fault, and not a row for each.
    make_job(first, _Undemanding(), config.plan)
    if config.engine.backend == "local" or starts_private(config.engine.address):
        first.clients.check_device(config.engine.device)
    notes += _unused(config, comparison, first)
    # Where the seed draws the test rows, one seed's training rows are another's test rows.
    if problems.draws_test_rows(first) and any(candidate.space for candidate in candidates):
        if comparison.tune_each_seed is None:
            comparison = dataclasses.replace(comparison, tune_each_seed=True)
        elif not comparison.tune_each_seed and comparison.seeds > 1:
            notes.append(
                "compare.tune_each_seed is false, but each seed draws its own test rows. The grid "
                "may have seen those of later seeds, so the test figures may flatter."
            )
    comparison = dataclasses.replace(comparison, tune_each_seed=bool(comparison.tune_each_seed))
    return Study(problems, config, comparison, candidates, first, validation, notes, named)


def _defaults_as_begun(folder: Path) -> list[str] | None:
    """The labels of the comparison stored there, if it named none."""
    if not (folder / STUDY).exists():
        return None
    stored = read_versioned(folder / STUDY)
    labels = list(stored["algorithms"])
    return None if stored.get("named", len(labels) < _FIRST_DEFAULTS) else labels


class _Undemanding(Algorithm):
    def step(self, state: Any, clients: Federation) -> Any:
        return state


def _configured(
    source: Source, overrides: Mapping[str, Any], resumed: Path | None
) -> tuple[Problems, RunConfig]:
    for key in overrides:
        if key.partition(".")[0] == "algorithm":
            raise InputError(
                f'"{key}" is for a single run. In a comparison, choose with --algorithms, and '
                "fix a setting as in compare.settings.afl.step_size=0.1."
            )
    flat = {key: value for key, value in overrides.items() if not key.startswith(_NESTED)}
    problems, config = problems_of(source, flat, resumed)
    table = copy.deepcopy((config.compare or Comparison()).to_table())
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
    plan = dataclasses.replace(config.plan, rounds=comparison.rounds or config.plan.rounds)
    if not plan.rounds:
        raise InputError("rounds is 0, which leaves nothing to compare. Raise it.")
    check("the last seed", plan.seed + comparison.seeds - 1, Seed)
    return problems, dataclasses.replace(config, plan=plan, compare=comparison)


def _unused(config: RunConfig, comparison: Comparison, problem: Problem) -> list[str]:
    notes = []
    if comparison.metric and problem.preference is not None:
        notes.append(
            f"The preference shapes training. Tuning and ranking go by each {problem.unit}'s own "
            f"{comparison.metric}, unweighted."
        )
    for key in ("target_gap", "target_loss"):
        if problem.generalize and getattr(comparison, key) is not None:
            notes.append(f"compare.{key} has no effect: under generalize, objectives differ.")
    algorithm = config.algorithm
    if ":" in (config.algorithm_name or "") or any(
        getattr(algorithm, field.name) != field.default for field in dataclasses.fields(algorithm)
    ):
        notes.append("[algorithm] is for `fedepo run`. A comparison reads [compare] instead.")
    engine = config.engine
    for key in ("actors", "timeout", "checkpoint_seconds"):
        if getattr(engine, key) != getattr(type(engine), key):
            notes.append(f"engine.{key} is for `fedepo run`. A trial runs whole in one process.")
    return notes
