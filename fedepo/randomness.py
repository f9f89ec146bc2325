"""Every random number derives from (seed, purpose, round, client), never from placement."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """Keeps the streams apart. Stored runs resume from these numbers, so they never change."""

    DATA = 0
    PARTITION = 1
    TEST_SPLIT = 2
    VALIDATION_SPLIT = 3
    MODEL = 4
    PARTICIPATION = 5
    SERVER = 6
    BATCH = 7
    FORWARD = 8
    FOLDS = 9


def stream(seed: int, purpose: Purpose, round: int = 0, client: int = 0) -> np.random.Generator:
    """A generator that depends on its four arguments alone."""
    return np.random.default_rng([int(purpose), round, client, seed])
