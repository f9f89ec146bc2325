import numpy as np
import pytest
from pytest import approx
from scipy.stats import ks_2samp

from fedepo.studies.paper.instances import FAMILIES, draw, draw_preference


def test_preference_is_what_rejection_sampling_gives():
    rng = np.random.default_rng(0)
    uniform = rng.dirichlet(np.ones(3), 6000)
    accepted = uniform[(uniform > 1 / 9).all(axis=1)]
    drawn = np.array([draw_preference(3, rng) for _ in range(3000)])
    assert drawn.sum(axis=1) == approx(1)
    assert ks_2samp(drawn.max(axis=1), accepted.max(axis=1)).pvalue > 0.01
    assert draw_preference(10_000, rng).min() > 1 / 30_000


@pytest.mark.parametrize("family", FAMILIES)
def test_all_objectives_at_once_are_the_single_ones(family):
    instance = draw(family, 4, 6, seed=0, trial=0)
    w = 0.7 * instance.w0
    losses, slopes = instance.evaluate(w)
    for k, objective in enumerate(instance.objectives):
        offset = w - instance.anchors[k]
        assert losses[k] == approx(objective(w)[0])
        assert slopes[k] * offset == approx(objective(w)[1])
        assert instance.family.inverse(losses[k]) == approx(offset @ offset)


def test_each_seed_and_trial_has_its_own_instance():
    keys = [(0, 0), (0, 1), (1, 0), (0, 0)]
    assert len({draw("convex", 3, 5, *key).w0.tobytes() for key in keys}) == 3
