"""The choice from start to end: which search, the final fit's job, and the account of it all."""

import dataclasses
import math
from typing import Any

from fedepo.arrays import Floats
from fedepo.engine.driver import Driver, Run
from fedepo.engine.history import History
from fedepo.engine.job import Job
from fedepo.engine.selection.against_pooled import contrast, verdict
from fedepo.engine.selection.candidates import POOLED, Candidate, Search, Selection
from fedepo.engine.selection.cross_validation import cheap_form, cross_validate
from fedepo.engine.selection.one_split import validate
from fedepo.engine.server import Snapshot
from fedepo.splits import TEST

_START, _CHOICE = "start", "choice"
_L2_WITHOUT_EVIDENCE = 0.1


def choose(search: Search, driver: Driver) -> Selection:
    """A stored choice stands, so that more rounds go on with the same final fit."""
    folder = driver.checkpoints
    store = folder and folder.stage(_CHOICE)
    if store and (stored := store.restore(Selection((), 0, 0, "", "", search.problem.w0))):
        selection: Selection = stored[0].state
        return selection
    if folder:  # a resumed script may have drawn another initial model, and all fits need one
        start, w0 = folder.stage(_START), search.problem.w0
        if stored := start.restore(w0):
            search = search._replace(
                problem=dataclasses.replace(search.problem, w0=stored[0].state)
            )
        else:
            start.save(Snapshot(0, w0), History())
    selection = _search(search, driver)
    for history in driver.stages:
        if history:
            selection = selection._replace(
                rounds=selection.rounds + len(history),
                gradient_steps=selection.gradient_steps + int(history[-1]["gradient_steps"]),
                bytes=selection.bytes + int(history[-1]["bytes"]),
            )
    if folder and store:
        store.save(Snapshot(0, selection), History())
        folder.clear_stages(keep=_CHOICE)
    return selection


def _search(search: Search, driver: Driver) -> Selection:
    problem, form = search.problem, cheap_form(search)
    if form and search.all_folds.any():
        return cross_validate(search, form, driver)
    if search.first_fold.any():
        return validate(search, driver)
    l2 = _L2_WITHOUT_EVIDENCE if problem.l2 is None else problem.l2
    cautious = Candidate(search.given or POOLED, l2)
    reason = f"the {problem.unit}s are too small to hold any out"
    if search.validated:
        reason = "no validation row belongs to a group that training has"
    return Selection((cautious,), 0, 0, "no rows", reason, problem.w0)


def final_job(search: Search, selection: Selection) -> Job:
    job = search.job(selection.candidates[selection.chosen], selection.holds_out)
    return dataclasses.replace(job, w0=selection.w0, last_round=selection.last_round)


def moments_on_test(
    search: Search, selection: Selection, w: Floats, driver: Driver
) -> Floats | None:
    """Asked for only once the model is final."""
    tested = search.problem.objectives.split_sizes(TEST).any()
    if not tested or selection.pooled_w is None or selection.chosen == selection.pooled:
        return None
    moments: Floats = driver.ask("loss_moments", [w, selection.pooled_w], TEST)
    return moments


def account(selection: Selection, run: Run, tested: Floats | None) -> dict[str, Any]:
    """`Result.generalization`."""
    job, names, unit = run.job, run.job.setting.names, run.job.setting.unit
    chosen, count = selection.candidates[selection.chosen], len(selection.candidates)
    choice = (
        f"Judged on {selection.method}, the choice among {count} candidate{'s' * (count > 1)} is "
        f'the objective "{chosen.objective.name}" with l2 = {chosen.l2:g}: {selection.reason}.'
    )
    if job.variant and job.variant.holds_out:
        choice += " Running on overfits, so this is its best round, without the held-out rows."
    found, words = None, "No row could be held out, so nothing is known about new rows."
    if (moments := selection.moments if tested is None else tested) is not None:
        rows = "held-out rows" if tested is None else "test rows"
        found = {"rows": rows} | contrast(moments, names, job.setting.preference)
        if (having := len(found["clients"])) < len(names):
            rows += f", which {having:,} of the {len(names):,} {unit}s have"
        words = verdict(found, rows, unit=unit, weighted=bool((job.setting.preference != 1).any()))
        if tested is None:
            words += " The same rows chose the model, so this flatters it a little."
        if chosen.objective == POOLED:
            words = (
                f"The model is pooled too, under the L2 term that suits the worst {unit}s. {words}"
            )
        if len(names) == 1:
            words = f"There is one {unit}, so the model is an ordinary one, tuned for new rows."
        elif selection.chosen == selection.pooled:
            words = "The model is the pooled one."
            if count > sum(each.objective == POOLED for each in selection.candidates):
                words += " No fairer objective showed a gain beyond the noise."
    if run.status == "diverged":
        words = "The run diverged, so its model is not set against the pooled one."
    return {
        "choice": choice,
        "verdict": words,
        "candidates": [
            _described(each)
            | {"chosen": index == selection.chosen, "baseline": index == selection.pooled}
            for index, each in enumerate(selection.candidates)
        ],
        "against_pooled": found,
        "cost": {key: getattr(selection, key) for key in ("rounds", "gradient_steps", "bytes")},
    }


def _described(candidate: Candidate) -> dict[str, Any]:
    objective = candidate.objective
    shrinkage = math.nan if objective.equal_weights else float(objective.shrinkage)
    return candidate._asdict() | {
        "objective": objective.name,
        "shrinkage": shrinkage,
        "worst_share": objective.worst_share,
    }
