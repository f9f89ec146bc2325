from dataclasses import dataclass

import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.base import Numbers, Pool, Source
from fedepo.data.partitions import IID, ByLabel, Dirichlet
from tests.data.samples import read


def numbered(rows, test_fraction=None, **pool):
    """A source in which each row's feature is its number, and its class that number's parity."""

    @dataclass(frozen=True)
    class Numbered(Source):
        def read(self, rng):
            numbers = np.arange(rows)
            return Pool(Numbers(numbers[:, None]), numbers % 2, ["even", "odd"], **pool)

    return Numbered(test_fraction=test_fraction)


def test_every_row_is_used_once_and_keeps_its_label():
    data = read(numbered(100), IID(4))
    assert np.diff(data.test.offsets).tolist() == [5] * 4
    assert sorted([*data.train.x[:, 0], *data.test.x[:, 0]]) == list(range(100))
    for split in (data.train, data.test):
        assert (split.x[:, 0] % 2 == split.y).all()


def test_the_seed_decides_the_split():
    first, again, other = (read(numbered(100), Dirichlet(3), seed).train.x for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_own_test_rows_follow_their_class():
    data = read(numbered(20, splits=np.arange(20) >= 14), ByLabel())
    assert data.test.x[:, 0].tolist() == [14, 16, 18, 15, 17, 19]
    assert data.test.offsets.tolist() == [0, 3, 6]


def test_a_test_fraction_replaces_own_test_rows():
    data = read(numbered(20, 0.5, splits=np.arange(20) >= 12), ByLabel())
    assert len(data.test.x) == 6 and max(data.test.x.max(), data.train.x.max()) == 11
    assert "own test rows are not used" in data.notes[0]


def test_a_client_keeps_its_only_row_for_training():
    data = read(numbered(11, 0.9, owners=np.minimum(np.arange(11), 1), clients=["one", "ten"]))
    assert data.train.offsets.tolist() == [0, 1, 2]
    assert data.test.offsets.tolist() == [0, 0, 9]


def test_natural_clients_refuse_a_partition():
    with pytest.raises(InputError, match="clients of its own"):
        read(numbered(4, owners=np.zeros(4, int), clients=["all"]), IID(2))
