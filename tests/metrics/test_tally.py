import numpy as np
from pytest import approx
from scipy.stats import entropy
from sklearn.metrics import matthews_corrcoef

from fedepo.metrics.base import Predictions
from fedepo.metrics.tally import Tally


def merged(y, guess, task):
    parts = zip(np.split(y, [7, 30]), np.split(guess, [7, 30]), strict=True)
    return Tally.merged([Tally.of(Predictions(*part), task, 0.0, True) for part in parts])


def test_clients_with_different_classes_merge_to_the_figures_of_all_rows():
    rng = np.random.default_rng(0)
    y = np.sort(rng.integers(4, size=100))
    guess = np.where(rng.random(100) < 0.5, y, 1)
    tally = merged(y, guess, "classification")
    assert tally.correlation == approx(matthews_corrcoef(y, guess))
    assert tally.constant_loss == approx(entropy(np.bincount(y)))


def test_numbers_far_from_zero_keep_their_spread():
    rng = np.random.default_rng(0)
    y = 1e9 + np.sort(rng.normal(size=100))
    guess = y + rng.normal(size=100)
    tally = merged(y, guess, "regression")
    assert tally.correlation == approx(np.corrcoef(y, guess)[0, 1])
    assert tally.constant_loss == approx(y.var())
