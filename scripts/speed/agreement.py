"""Checks that all systems did the same work, from the weights that they returned."""

from collections.abc import Sequence

import numpy as np
import torch
from learner import Learner
from records import Agreement
from torch.nn.functional import cross_entropy
from trial import Inputs, Trial

_ROWS_AT_ONCE = 500


def judge(trials: Sequence[Trial]) -> list[Agreement]:
    """Compare each trial with plain torch after the same number of rounds."""
    found: dict[int, Agreement] = {}
    for inputs in {trial.inputs for trial in trials}:
        own = {index: trial for index, trial in enumerate(trials) if trial.inputs == inputs}
        learner, w0 = Learner(inputs), inputs.load("w0")
        expected = _reference(inputs, {trial.rounds for trial in own.values()})
        losses = {rounds: _mean_loss(learner, w) for rounds, w in expected.items()}
        for index, trial in own.items():
            w, reference = trial.outcome()[0], expected[trial.rounds]
            drift = float(np.linalg.norm(w - reference) / np.linalg.norm(reference - w0))
            found[index] = Agreement(_mean_loss(learner, w), losses[trial.rounds], drift)
    return [found[index] for index in range(len(trials))]


def _reference(inputs: Inputs, rounds: set[int]) -> dict[int, np.ndarray]:
    learner, models = Learner(inputs), {}
    for round in range(1, max(rounds) + 1):
        if inputs.case.trains_locally:
            learner.looped_round(round)
        else:
            learner.pooled_round()
        if round in rounds:
            models[round] = learner.w.numpy().copy()
    return models


@torch.no_grad()
def _mean_loss(learner: Learner, w: np.ndarray) -> float:
    learner.w.numpy()[:] = w
    outputs = torch.cat([learner.model(x) for x in learner.x.split(_ROWS_AT_ONCE)])
    return cross_entropy(outputs.double(), learner.y).item()
