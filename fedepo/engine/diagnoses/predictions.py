"""What the clients' tallies show of the predictions and the labels."""

import numpy as np

from fedepo.arrays import Floats
from fedepo.engine.diagnoses.base import Evidence
from fedepo.metrics.tally import Tally
from fedepo.splits import SPLITS, TRAIN

#: A share of the constant's loss that is not worth having.
_NEGLIGIBLE = 0.01
#: Fewer samples than this say nothing about a class or a split.
_FEW = 10
#: With fewer held-out samples than this, a weak correlation is not told from none.
_MANY = 500
#: Where a row has many samples, more classes than this are words, of which some are always rare.
_VOCABULARY = 25


def no_better_than_constant(evidence: Evidence) -> str | None:
    if not evidence.finished:
        return None
    for split, pooled in evidence.pooled.items():
        # Min-max may cost the rows as a whole more than the features gain, so the model must
        # also fail under the weights that it was trained for.
        own = evidence.tallies[split]
        weights = evidence.client_weights[list(own)]
        views = [pooled, Tally.merged(list(own.values()), weights) if weights.any() else pooled]
        parameters = len(evidence.problem.w0) if split == TRAIN else None
        if not all(_useless(view, parameters) for view in views):
            continue
        found = "its predictions are unrelated to the labels"
        if pooled.plain:
            constant = "the mean label" if pooled.columns == "output" else "the classes' shares"
            found = (
                f"its loss is {pooled.loss:.4g}, and always predicting {constant} gives "
                f"{pooled.constant_loss:.4g}"
            )
        return (
            f"The model is no better than a constant: on the {SPLITS[split]} rows {found}. "
            + _cause(evidence, split)
        )
    return None


def _useless(tally: Tally, parameters: int | None) -> bool:
    """`parameters` were fitted to these samples; None if the samples were held out."""
    count, luck = tally.samples, 0.0
    if parameters is None:
        if count < (_FEW if tally.plain else _MANY):
            return False
        # A true gain g is measured to within 2·√(g / n), and g + 6 / n is at least 2.4 times that.
        least_gain = -6 / count
    else:
        if parameters <= min(30, count / 20):  # as in the adjusted R², which is for small models
            luck = parameters / count
        least_gain = _NEGLIGIBLE + luck
    unrelated = tally.correlation**2 <= min(0.06, 4 / count + luck)
    if not tally.plain:
        return unrelated and bool(tally.variances.any())
    # A classifier that is too sure of itself has a high loss, and may still be mostly right.
    no_gain = tally.loss >= (1 - least_gain) * tally.constant_loss
    return no_gain and (unrelated or tally.columns == "output")


def _cause(evidence: Evidence, split: str) -> str:
    trained = evidence.pooled[TRAIN]
    if split != TRAIN:
        return (
            "What it learnt from the training rows does not carry over. Check that both come from "
            "the same source; if so, it overfits: set generalize, or a larger l2."
        )
    if not trained.variances.any():
        return "Every training label is the same. Check that the label is the right one."
    if trained.columns == "output" and trained.correlation > 0.5:
        return (
            "Its predictions follow the labels, but at another level or scale. Standardise the "
            "label, lower l2, or run more rounds."
        )
    problem = evidence.problem
    way_out = "Add features, or try another model"
    way_out += "." if evidence.run.status == "converged" else " or more rounds."
    if len(problem.clients.names) == 1:
        return f"The model finds nothing in the features. {way_out}"
    return (
        f"The features may say nothing about the label. {way_out} Or the clients contradict each "
        "other: check that all code the label alike"
        + ("." if problem.generalize else ", and if their noise is the cause, set generalize.")
    )


def class_never_predicted(evidence: Evidence) -> str | None:
    if not (evidence.finished and _has_classes(evidence)):
        return None
    trained = evidence.pooled[TRAIN]
    predicted = np.any([_padded(each.predicted, trained) for each in evidence.pooled.values()], 0)
    counts = np.rint(trained.labels * trained.samples)
    missed = ~predicted & (counts >= _FEW)
    if predicted.sum() > 1:  # the tail of many classes is not expected to win anywhere
        missed &= counts >= 0.25 * counts[counts > 0].mean()
    if not missed.any():
        return None
    return (
        f"The model never predicts the {trained.columns} "
        f"{evidence.classes(np.flatnonzero(missed).tolist())}, which is "
        f"{100 * trained.labels[missed].sum():.2g} % of the training labels, and accuracy hides "
        'that. Judge by the metrics "balanced-accuracy" or "auc", and choose your own threshold '
        "on the probabilities, or give it more weight in the loss."
        + " More rounds may help too."
        * (evidence.run.status == "round-limit")
    )


def unseen_labels(evidence: Evidence) -> str | None:
    for split, held in evidence.pooled.items():
        if split == TRAIN:
            continue
        if held.columns == "output" and (found := _on_another_scale(evidence, split)):
            return found
        if not _has_classes(evidence):
            continue
        unseen = (held.labels > 0) & (_padded(evidence.pooled[TRAIN].labels, held) == 0)
        if unseen.any():
            return (
                f"No training row has the {held.columns} "
                f"{evidence.classes(np.flatnonzero(unseen).tolist())}, which is "
                f"{100 * held.labels[unseen].sum():.3g} % of the {SPLITS[split]} labels. The model "
                "cannot get those right. Check that the labels are spelt and coded alike, or add "
                "training rows that have it."
            )
    return None


def _on_another_scale(evidence: Evidence, split: str) -> str | None:
    held, own = evidence.pooled[split], evidence.tallies[split]
    if held.samples < _FEW:
        return None
    # The same clients in the same proportions, since each may have a level of its own.
    counts = np.array([tally.samples for tally in own.values()])
    trained = Tally.merged([evidence.tallies[TRAIN][client] for client in own], counts)
    low, high = np.sort(np.sqrt([trained.variances, held.variances]), axis=0)
    moved = np.abs(held.labels - trained.labels) > 2 * (low + high)
    if trained.samples < _FEW or not ((low > 0) & (moved | (high > 50 * low))).any():
        return None
    return (
        f"The {SPLITS[split]} labels are on another scale than the training labels, so their "
        "losses say little about the model. Check that both are in the same unit, and that any "
        "transformation was applied to both."
    )


def _has_classes(evidence: Evidence) -> bool:
    if (trained := evidence.pooled.get(TRAIN)) is None or trained.columns == "output":
        return False
    return (
        trained.samples <= evidence.problem.clients.sizes.sum()
        or len(trained.labels) <= _VOCABULARY
    )


def _padded(shares: Floats, like: Tally) -> Floats:
    """A tally ends with the last class that it has seen."""
    return np.append(shares, np.zeros_like(like.labels))[: len(like.labels)]
