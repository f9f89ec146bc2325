"""Carries a study out: first the grids, then the runs that count."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from fedepo.algorithms.epo_al_plus import EPOALPlus
from fedepo.errors import InputError
from fedepo.metrics.fairness import ALWAYS
from fedepo.runs.files import write_json
from fedepo.runs.folder import claimed
from fedepo.runs.formats import STUDY, TRIALS, directions_in, read_versioned
from fedepo.runs.inherited import algorithm_as_begun
from fedepo.runs.resuming import require_same, require_same_fingerprint
from fedepo.studies import records
from fedepo.studies.candidates import Candidate
from fedepo.studies.judging import Judge
from fedepo.studies.pool import Batches, open_pool
from fedepo.studies.references import REFERENCES, reference_trial
from fedepo.studies.study import Study
from fedepo.studies.trial import Key, Outcome, Trial

#: (trials done, trials in all, a few words on the last one)
Watcher = Callable[[int, int, str], None]

#: What may change on resuming. The candidates are compared by what they resolve to.
_FREE = (
    "engine.",
    "compare.target_",
    "compare.rounds",
    "compare.algorithms",
    "compare.references",
    "compare.settings",
    "compare.search",
)


def run_trials(study: Study, folder: Path, resume: bool, watch: Watcher | None = None) -> None:
    """Run each trial that has no record in `folder`, or whose record says that it failed."""
    with claimed(folder, resume, STUDY):
        before = read_versioned(folder / STUDY) if (folder / STUDY).exists() else None
        study = _as_begun(study, before) if before else study
        description = study.description()
        if before:
            _require_unchanged(study, before, description, folder)
            description |= {key: before[key] for key in ("first_format", "precondition")}
        write_json(folder / STUDY, description)
        runner = _Runner(study, description, folder, watch)
        try:
            with open_pool(study.config.engine) as run:
                for tuning in (True, False):
                    for key, outcome in run(runner.batches(tuning)):
                        runner.record(key, outcome)
        except InputError:
            if not (folder / TRIALS).exists():  # nothing must block the corrected study
                (folder / STUDY).unlink()
            raise


class _Runner:
    def __init__(
        self, study: Study, description: Mapping[str, Any], folder: Path, watch: Watcher | None
    ) -> None:
        self._study, self._folder, self._watch = study, folder, watch
        self._judge = Judge.of(description)
        self._candidates = {candidate.label: candidate for candidate in study.candidates}
        skipped = {each.label: study.reason_to_skip(each) for each in study.candidates}
        # The references go first: they are the longest trials, and would leave other cores idle.
        self._skipped = dict.fromkeys(REFERENCES if study.comparison.references else ()) | skipped
        self._grids = {
            Key(label, seed): records.grid_keys(description, label, seed)
            if label in self._candidates and not reason
            else []
            for seed in study.seeds
            for label, reason in self._skipped.items()
        }
        tuning = (key for keys in self._grids.values() for key in keys)
        self._keys = list(dict.fromkeys([*tuning, *self._grids]))
        self._done: dict[Key, Outcome] = {}
        for key in self._keys:
            outcome = records.load(folder, key)
            if outcome and outcome.status == records.UNREADABLE:
                warnings.warn(f"{outcome.message} Its trial runs again.", stacklevel=2)
                records.set_aside(folder, key)
                continue
            # A run that counts stands only as long as the grid behind it does.
            settled = all(each in self._done for each in self._grids.get(key, ()))
            if outcome and outcome.status != "failed" and settled:
                self._done[key] = outcome
        self._points: dict[Key, Mapping[str, float]] = {}
        self._tell("starting")

    def batches(self, tuning: bool) -> Batches:
        due = [k for k in self._keys if k not in self._done and tuning == (k.point is not None)]
        for seed, keys in groupby(due, lambda key: key.seed):
            if trials := [trial for key in keys if (trial := self._trial(key))]:
                problem = self._study.problem(seed, tuning)
                plan = dataclasses.replace(self._study.config.plan, seed=seed)
                if tuning:  # only the end matters
                    plan = dataclasses.replace(plan, evaluate_every=plan.rounds)
                yield problem, plan, trials

    def record(self, key: Key, outcome: Outcome) -> None:
        point = self._points.get(key, {})
        if key.point is None:
            outcome = dataclasses.replace(outcome, point=point)
        else:
            loss = outcome.worst_weighted_loss if outcome.finished else None
            score = self._judge.score(outcome)
            outcome = Outcome(outcome.status, outcome.message, point, loss, score=score)
        records.save(self._folder, key, outcome)
        self._done[key] = outcome
        self._tell(f"{key.label}, " + (f"seed {key.seed}" if key.point is None else "tuning"))

    def _trial(self, key: Key) -> Trial | None:
        """None if there is nothing to run, which is then on record."""
        if (candidate := self._candidates.get(key.label)) is None:
            return reference_trial(key)
        if reason := self._skipped[key.label]:
            self.record(key, Outcome("skipped", reason))
            return None
        point: Mapping[str, float] = {} if key.point is None else candidate.points[key.point]
        if tried := [self._done[each] for each in self._grids.get(key, ())]:
            if (best := self._judge.best(tried)) is None:
                self.record(key, self._judge.without_a_choice(tried))
                return None
            point = best.point
        self._points[key] = point
        return Trial(key, candidate.algorithm, {**candidate.shared, **point})

    def _tell(self, words: str) -> None:
        if self._watch:
            self._watch(len(self._done), len(self._keys), words)


def _unsaid(candidate: Candidate, before: Mapping[str, Any]) -> dict[str, Any]:
    """What the stored study meant by the keys that it does not fix for this candidate."""
    defaults = candidate.algorithm.defaults()
    if not isinstance(candidate.algorithm, EPOALPlus):
        return defaults
    defaults["precondition"] = before["precondition"]
    return defaults | ({"optimizer": "prodigy"} if before["first_format"] == 1 else {})


def _as_begun(study: Study, before: Mapping[str, Any]) -> Study:
    candidates = []
    for each in study.candidates:
        fixed = before["algorithms"].get(each.label, {}).get("fixed", {})
        algorithm = algorithm_as_begun(each.algorithm, _unsaid(each, before) | fixed)
        changed = each.fixed.keys() & {"optimizer", "precondition"}
        kept = {key: getattr(algorithm, key) for key in changed if algorithm is not each.algorithm}
        candidates.append(
            dataclasses.replace(each, algorithm=algorithm, fixed={**each.fixed, **kept})
        )
    return dataclasses.replace(study, candidates=candidates)


def _require_unchanged(
    study: Study, before: Mapping[str, Any], now: Mapping[str, Any], folder: Path
) -> None:
    def settings(stored: Mapping[str, Any]) -> dict[str, Any]:
        # A problem from Python has no `metrics` in its table, and format 1 always lists accuracy.
        metrics = [
            f"{name} ({'higher' if higher else 'lower'} is better)"
            for name, higher in sorted(directions_in(stored).items())
            if name not in ALWAYS
        ]
        return stored["scenario"] | {"algorithms": sorted(stored["algorithms"]), "metrics": metrics}

    require_same(settings(before), settings(now), study.config.defaults(), folder, _FREE)
    defaults = {each.label: {"fixed": _unsaid(each, before)} for each in study.candidates}
    require_same(before["algorithms"], now["algorithms"], defaults, folder, free=())
    require_same_fingerprint(before["fingerprint"], now["fingerprint"], folder)
