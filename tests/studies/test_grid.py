import pytest

from fedepo.algorithms.registry import ALGORITHMS
from fedepo.studies.grid import grid


def test_one_field_is_log_spaced_from_end_to_end():
    assert grid({"a": (0.01, 10)}, 4) == [{"a": 0.01}, {"a": 0.1}, {"a": 1}, {"a": 10}]
    assert grid({"a": (0.01, 1)}, 1) == [{"a": 0.1}]


def test_two_fields_each_take_every_value_and_fill_all_four_quarters():
    points = grid({"a": (1, 256), "b": (1, 256)}, 9)
    for field in "ab":
        assert sorted(point[field] for point in points) == [2**power for power in range(9)]
    off_centre = [point for point in points if 16 not in point.values()]
    assert len({(point["a"] > 16, point["b"] > 16) for point in off_centre}) == 4


@pytest.mark.parametrize("name", sorted(ALGORITHMS.keys() - {"epo-al-plus"}))
def test_every_baseline_gets_the_same_number_of_different_settings(name):
    kind = ALGORITHMS[name]
    points = grid(kind.search_space, 9)
    whole = [{k: round(v) if k == "doublings" else v for k, v in each.items()} for each in points]
    assert len({kind(**point) for point in whole}) == 9
