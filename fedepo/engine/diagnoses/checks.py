"""Every kind of diagnosis, with its check."""

from collections.abc import Callable, Iterable

from fedepo.engine.diagnoses import leakage, predictions, training
from fedepo.engine.diagnoses.base import Diagnosis, Evidence

#: The gravest first. A check returns its message, or None. The kinds are stored, and must stay.
CHECKS: dict[str, Callable[[Evidence], str | None]] = {
    "worse-than-initial": training.worse_than_initial,
    "batch-statistics": training.batch_statistics,
    "feature-repeats-label": leakage.feature_repeats_label,
    "no-better-than-constant": predictions.no_better_than_constant,
    "unseen-labels": predictions.unseen_labels,
    "tiny-client": training.tiny_client,
    "class-never-predicted": predictions.class_never_predicted,
}


def diagnose(evidence: Evidence) -> tuple[Diagnosis, ...]:
    found = ((kind, check(evidence)) for kind, check in CHECKS.items())
    return tuple(Diagnosis(kind, message) for kind, message in found if message)


def failure(diagnoses: Iterable[Diagnosis]) -> str | None:
    """A clause for the first sentence about a run whose model is of no use, however it ended."""
    clauses = {
        "worse-than-initial": "the returned model is worse than the initial one",
        "no-better-than-constant": "the returned model is no better than a constant",
    }
    return next((clauses[each.kind] for each in diagnoses if each.kind in clauses), None)
