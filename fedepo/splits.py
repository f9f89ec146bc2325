"""The names of a client's splits, and how rows are held out."""

import numpy as np

from fedepo.arrays import Array, Indices
from fedepo.peers import ALONE, Peers
from fedepo.randomness import Purpose, stream

TRAIN, VALIDATION, TEST = "train", "validation", "test"
#: What each is called in a sentence.
SPLITS = {TRAIN: "training", VALIDATION: "validation", TEST: "test"}

FOLDS = 5
#: The fold that has no row, so that a fit without it is on all of them.
ALL_ROWS = -1


def hold_out(
    rows: Indices, owners: Indices, fraction: float, rng: np.random.Generator, peers: Peers = ALONE
) -> tuple[Indices, Indices]:
    """Split off a random share of each client's rows. Every client keeps at least one."""
    shuffled = peers.shuffled(rows, owners, rng)
    shuffled = shuffled[np.argsort(owners[shuffled], kind="stable")]
    sizes = np.bincount(owners[rows])
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    held = rank < np.repeat(np.minimum(np.round(fraction * sizes), sizes - 1), sizes)
    return np.sort(shuffled[~held]), np.sort(shuffled[held])


def deal_folds(labels: Array, client: int, seed: int) -> Indices:
    """Each of a client's rows' fold, dealt in the order of the labels so that folds are alike.

    A client's only row is in none.
    """
    if len(labels) == 1:
        return np.array([FOLDS])
    ties, turns = stream(seed, Purpose.FOLDS, client=client).random((2, len(labels)))
    runs = np.argsort(np.lexsort([ties, labels])) // FOLDS  # each run is spread over the folds
    shuffled = np.argsort(np.lexsort([turns, runs]))
    return (shuffled + client + seed % FOLDS) % FOLDS


def first_fold_sizes(sizes: Indices, seed: int) -> Indices:
    """How many rows of each client `deal_folds` puts in fold 0."""
    first = -(np.arange(len(sizes)) + seed % FOLDS) % FOLDS
    return np.where(sizes > 1, (sizes - first + FOLDS - 1) // FOLDS, 0)
