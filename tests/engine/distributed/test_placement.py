import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fedepo.engine.distributed.placement import balance


def shares(sizes, actors):
    return [members.tolist() for members in balance(np.array(sizes), actors)]


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=30), st.integers(1, 30))
def test_every_client_has_one_actor_and_no_actor_is_idle(sizes, actors):
    found = shares(sizes, min(actors, len(sizes)))
    assert all(found)
    assert sorted(sum(found, [])) == list(range(len(sizes)))  # noqa: RUF017


def test_actors_get_equal_rows_not_equal_clients():
    assert shares([100, 100, 300, 100], 2) == [[0, 1, 3], [2]]


def test_equal_clients_stay_beside_their_neighbours():
    assert shares([60] * 4, 2) == [[0, 1], [2, 3]]
