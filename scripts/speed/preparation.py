"""Writes each case's data, initial weights and mini-batches, once for all systems."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
import torch
from learner import build
from torch.nn.utils import parameters_to_vector
from trial import Inputs

from fedepo.data.images import FashionMNIST
from fedepo.objectives.worker import Sampler


def prepare(longest: Mapping[Inputs, int]) -> None:
    """`longest` holds the most rounds that any system runs on each case."""
    pool = FashionMNIST().read(np.random.default_rng(0))
    for inputs, rounds in longest.items():
        case = inputs.case
        count = case.clients * case.rows
        images = pool.features.values[:count].astype(np.float32) / 255
        np.save(inputs.file("x"), images if case.model == "cnn" else images.reshape(count, -1))
        np.save(inputs.file("y"), pool.labels[:count])
        torch.manual_seed(0)
        w0 = parameters_to_vector(build(case.model).parameters())
        np.save(inputs.file("w0"), w0.detach().numpy())
        if case.trains_locally:
            np.save(inputs.file("batches"), [_batches(inputs, n + 1) for n in range(rounds)])


def _batches(inputs: Inputs, round: int) -> list[list[np.ndarray]]:
    """The batches that fedepo draws with seed 0, so that the others can take the same."""
    case = inputs.case
    draw = Sampler(seed=0, round=round, batch_size=case.batch_size)
    return [
        list(islice(draw.batches(client, case.rows), case.local_steps))
        for client in range(case.clients)
    ]
