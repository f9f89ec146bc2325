"""Writes each case's data, initial weights and mini-batches, once for all systems."""

from collections.abc import Mapping
from itertools import islice, pairwise

import numpy as np
import torch
from cases import L2, Case
from learner import Learner, build
from torch.nn.utils import parameters_to_vector
from trial import Inputs

import fedepo
from fedepo.data.federate import federate
from fedepo.data.images import FashionMNIST
from fedepo.objectives.worker import Sampler
from fedepo.runs.loading import load

_CERTIFIED_GAP = 1e-6


def prepare(longest: Mapping[Inputs, int]) -> None:
    """`longest` holds the most rounds that any system runs on each case."""
    for inputs, rounds in longest.items():
        case = inputs.case
        arrays = _of_scenario(case) if case.race else _in_equal_runs(case)
        if case.trains_locally:
            arrays["batches"] = [_batches(case, round + 1) for round in range(rounds)]
        for name, array in arrays.items():
            np.save(inputs.file(name), array)


def optimum(inputs: Inputs) -> float:
    """A certified lower bound on a race's worst loss, which a model has come within 1e-6 of."""
    learner = Learner(inputs)
    clients = [(x.double(), y) for x, y in learner.clients]
    result = fedepo.train(
        learner.model.double(), clients, l2=L2, rounds=2000, tolerance=_CERTIFIED_GAP,
        backend="local", threads=1,
    )  # fmt: skip
    if result.status != "converged" or result.lower_bound is None:
        raise RuntimeError(f"{inputs.case.name} has no certified optimum: {result.message}")
    return result.lower_bound


def _in_equal_runs(case: Case) -> dict[str, np.ndarray]:
    pool, count = FashionMNIST().read(np.random.default_rng(0)), case.clients * case.rows
    images = pool.features.values[:count].astype(np.float32) / 255
    torch.manual_seed(0)
    return {
        "x": images if case.model == "cnn" else images.reshape(count, -1),
        "y": pool.labels[:count],
        "sizes": np.full(case.clients, case.rows),
        "w0": parameters_to_vector(build(case).parameters()).detach().numpy(),
    }


def _of_scenario(case: Case) -> dict[str, np.ndarray]:
    """The scenario's training rows, and its start at zero."""
    scenario = load(case.name)
    x, y, offsets = federate(scenario.data, scenario.partition, scenario.plan.seed, "float32").train
    kept = [np.arange(*ends)[: case.rows] for ends in pairwise(offsets[: case.clients + 1])]
    rows = np.concatenate(kept)
    return {
        "x": x[rows].reshape(len(rows), -1),
        "y": y[rows],
        "sizes": np.array([len(each) for each in kept]),
        "w0": np.zeros(case.classes * (x[0].size + 1), np.float32),
    }


def _batches(case: Case, round: int) -> list[list[np.ndarray]]:
    """The batches that fedepo draws with seed 0, so that the others can take the same."""
    draw = Sampler(seed=0, round=round, batch_size=case.batch_size)
    return [
        list(islice(draw.batches(client, case.rows), case.local_steps))
        for client in range(case.clients)
    ]
