import pytest
from pytest import approx

from fedepo.studies.statistics import estimate, exceeds


def test_interval_is_students_t():
    # The standard deviation is 1, and the tables give t = 4.303 for two degrees of freedom.
    assert estimate([1, 2, 3]) == approx((2, 4.303 / 3**0.5), rel=1e-3)
    assert estimate([0.1] * 3) == (0.1, 0)
    assert estimate([5]) == (5, None)


@pytest.mark.parametrize(
    ("values", "others", "expected"),
    [
        ([1.1, 5.1, 9.1], [1, 5, 9], True),  # though the intervals overlap
        ([2, 200, 1e6], [1, 1, 1], True),  # though a t-test could not tell
        ([1.0001] * 3, [1] * 3, False),
        ([1.5, 0.9, 1.2], [1] * 3, False),
        ([2] * 9 + [0.9], [1] * 10, True),
        ([1], [2], False),
    ],
)
def test_what_counts_as_clearly_larger(values, others, expected):
    assert exceeds(values, others) is expected
