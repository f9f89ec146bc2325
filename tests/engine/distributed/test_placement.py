import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedepo
from fedepo.engine.distributed.placement import Node, balance, check_capacity, place
from fedepo.engine.job import Engine
from fedepo.objectives.functions import FunctionClients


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


def test_many_clients_get_one_actor_for_each_gpu_not_for_each_core():
    clients, nodes = FunctionClients([None] * 20, ["a"] * 20), [Node("", 16, 1e11, 3)]
    assert len(place(clients, Engine(device="cuda"), nodes).members) == 3
    assert len(place(clients, Engine(), nodes).members) == 16


def test_a_gpu_index_is_refused_before_ray_starts(monkeypatch):
    monkeypatch.setattr("ray.init", None)
    with pytest.raises(fedepo.InputError, match=r'Use "cuda".*CUDA_VISIBLE_DEVICES'):
        fedepo.minimize([lambda w: (w @ w, 2 * w)], [1.0], device="cuda:1")
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:1")  # so this machine needs no GPU itself
    with pytest.raises(fedepo.InputError, match=r'Use "cuda".*CUDA_VISIBLE_DEVICES'):
        fedepo.compare("digits", overrides={"engine.device": "cuda:1"})


@pytest.mark.parametrize(
    ("settings", "gpus", "message"),
    [
        ({"device": "cuda"}, 0, "the cluster has no GPU"),
        ({"device": "cuda", "gpus": 3}, 2, "engine.gpus is 3, but the cluster has only 2"),
        ({"cpus": 5}, 0, "engine.cpus is 5, but the cluster has only 4"),
        ({"backend": "local", "trial_timeout": 9}, 2, 'trial_timeout has no effect on the "local"'),
        ({"gpus": 1}, 2, 'gpus is set, but device is "cpu"'),
        ({"device": "cuda", "cpus": 1}, 2, "Set gpus instead"),
        ({"cpus": 1, "threads": 2}, 0, "threads is 2, which is more than cpus"),
    ],
)
def test_what_could_never_be_granted_is_refused(settings, gpus, message):
    with pytest.raises(fedepo.InputError, match=message):
        check_capacity(Engine(**settings), [Node("", 4, 1e11, gpus)])
