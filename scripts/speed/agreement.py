"""Checks that all systems did the same work, from the weights that they returned."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from cases import L2
from learner import Learner
from records import Agreement
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from trial import CHECKED_ROUND, Inputs, Trial

import fedepo

_ROWS_AT_ONCE = 500


def judge(trials: Sequence[Trial]) -> list[Agreement]:
    """Compare each trial with plain torch after the same number of rounds, unless it is a race."""
    found: dict[int, Agreement] = {}
    for inputs in {trial.inputs for trial in trials}:
        own = {index: trial for index, trial in enumerate(trials) if trial.inputs == inputs}
        if inputs.case.race:
            found |= {index: _of_race(trial) for index, trial in own.items()}
            continue
        learner, w0 = Learner(inputs), inputs.load("w0")
        expected = _reference(inputs, {trial.rounds for trial in own.values()})
        losses = {rounds: _mean_loss(learner, w) for rounds, w in expected.items()}
        for index, trial in own.items():
            w, reference = trial.outcome()["w"], expected[trial.rounds]
            drift = _drift(w, reference, w0)
            found[index] = Agreement(_mean_loss(learner, w), losses[trial.rounds], drift)
    return [found[index] for index in range(len(trials))]


def _of_race(trial: Trial) -> Agreement:
    """Whether the model is as good as was claimed, and whether a peer ran fedepo's AFL."""
    learner, outcome, drift = Learner(trial.inputs), trial.outcome(), 0.0
    if trial.settings:
        steps = min(CHECKED_ROUND, len(outcome["ends"])) - 1  # round 1 sends out w₀
        reference = _afl(trial.inputs, steps, **trial.settings)
        drift = _drift(outcome["early"], reference, trial.inputs.load("w0"))
    w = torch.from_numpy(outcome["w"]).double()
    weight, bias = w[: -trial.inputs.case.classes].view(-1, 784), w[-trial.inputs.case.classes :]
    worst = max(cross_entropy(x.double() @ weight.T + bias, y) for x, y in learner.clients)
    return Agreement(float(worst + L2 / 2 * w @ w), float(outcome["worst"]), drift)


@cache
def _afl(inputs: Inputs, rounds: int, **settings: float) -> np.ndarray:
    learner, rule = Learner(inputs), fedepo.AFL(**settings, optimizer="momentum", output="last")
    result = fedepo.train(
        learner.model, learner.clients, l2=L2, algorithm=rule, rounds=rounds, backend="local"
    )
    return parameters_to_vector(result.model.parameters()).detach().numpy()


def _drift(w: np.ndarray, reference: np.ndarray, w0: np.ndarray) -> float:
    return float(np.linalg.norm(w - reference) / np.linalg.norm(reference - w0))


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
