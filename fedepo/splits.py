"""The names of a client's splits, and how rows are held out."""

import numpy as np

from fedepo.arrays import Indices

TRAIN, VALIDATION, TEST = "train", "validation", "test"
#: What each is called in a sentence.
SPLITS = {TRAIN: "training", VALIDATION: "validation", TEST: "test"}


def hold_out(
    rows: Indices, owners: Indices, fraction: float, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Split off a random share of each client's rows. Every client keeps at least one."""
    shuffled = rng.permutation(rows)
    shuffled = shuffled[np.argsort(owners[shuffled], kind="stable")]
    sizes = np.bincount(owners[rows])
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    held = rank < np.repeat(np.minimum(np.round(fraction * sizes), sizes - 1), sizes)
    return np.sort(shuffled[~held]), np.sort(shuffled[held])
