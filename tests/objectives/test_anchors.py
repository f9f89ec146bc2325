import numpy as np
import pytest
from numpy.testing import assert_allclose

from fedepo.objectives.anchors import FAMILIES, ConvexAnchor, NonconvexAnchor


@pytest.mark.parametrize("family", FAMILIES.values())
def test_gradients_match_finite_differences(family):
    objectives, w0 = family(clients=3, dimension=4).draw(np.random.default_rng(0))
    assert_allclose(np.linalg.norm([w0, *(each.anchor for each in objectives)], axis=1), [1] * 4)
    for objective in objectives:
        slopes = [(objective(w0 + h)[0] - objective(w0 - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
        assert_allclose(objective(w0)[1], slopes, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "far", "near"), [(ConvexAnchor, 1.0, 5e-21), (NonconvexAnchor, 1 - np.exp(-3), 1e-20)]
)
def test_values_far_from_the_anchor_and_very_near_it(kind, far, near):
    objective = kind(np.zeros(3))
    assert_allclose(objective(np.ones(3))[0], far)
    assert_allclose(objective(np.array([1e-10, 0, 0]))[0], near)
