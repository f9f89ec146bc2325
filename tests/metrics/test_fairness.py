import math

import pytest
from pytest import approx

from fedepo.metrics.fairness import fairness


@pytest.mark.parametrize(
    ("accuracies", "expected"),
    [
        ([1.0, 0.0], math.pi / 4),
        ([0.5, 0.0, 0.0, 0.0], math.pi / 3),
        ([0.9, None, 0.6, 0.3], math.acos(1.8 / math.sqrt(3 * 1.26))),
        ([0.7, 0.7, 0.7], 0),
        ([0.0, 0.0], 0),
        ([-0.5, 1.0], None),
        ([None], None),
    ],
)
def test_the_angle_is_that_to_the_vector_of_ones(accuracies, expected):
    found = fairness([{"test": {"accuracy": each}} for each in accuracies], {})
    assert found["test"]["accuracy_angle"] == approx(expected, abs=1e-12)
