import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedepo import InputError
from fedepo.data.partitions import IID, ByLabel, Dirichlet, QuantitySkew, Shards

CLASSES = list("abcdefghij")
LABELS = np.arange(2000) % 10


def counts(partition, labels=LABELS, seed=0):
    """Rows by client and class."""
    owners, names = partition.deal(labels, CLASSES, np.random.default_rng(seed))
    assert owners.shape == labels.shape and owners.min() >= 0
    table = np.zeros((len(names), 10), int)
    np.add.at(table, (owners, labels), 1)
    return table


@given(st.integers(1, 40), st.integers(0, 40), st.floats(1e-300, 1e6), st.integers(0, 99))
def test_no_client_is_empty(clients, spare, alpha, seed):
    for partition in (
        IID(clients),
        Dirichlet(clients, alpha),
        QuantitySkew(clients, alpha),
        Shards(clients, 1),
    ):
        table = counts(partition, LABELS[: clients + spare], seed)
        assert len(table) == clients and table.sum(1).min() >= 1


def test_dirichlet_with_a_tiny_alpha_and_many_clients():
    table = counts(Dirichlet(1000, 0.01))
    assert len(table) == 1000 and table.sum(1).min() == 1
    assert table.max(1).sum() > 0.9 * len(LABELS)


def test_a_huge_alpha_is_even():
    assert np.abs(counts(Dirichlet(10, 1e9)) - 20).max() <= 1


def test_iid_clients_are_equal():
    assert sorted(counts(IID(3)).sum(1)) == [666, 667, 667]


def test_by_label():
    assert (counts(ByLabel()) == 200 * np.eye(10)).all()


def test_shards_give_each_client_two_runs_of_one_class():
    table = counts(Shards(20, 2))
    assert set(table.sum(1)) == {100}
    assert set(table.ravel()) <= {0, 50, 100} and 50 in table


def test_quantity_skew_has_dirichlet_sizes_and_mixed_classes():
    tables = [counts(QuantitySkew(4, 0.5), seed=seed) for seed in range(200)]
    shares = np.array([table.sum(1) for table in tables]) / len(LABELS)
    assert shares.var() == pytest.approx(0.25 * 0.75 / (4 * 0.5 + 1), rel=0.15)
    largest = tables[0][tables[0].sum(1).argmax()]
    assert largest / largest.sum() == pytest.approx(0.1, abs=0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Dirichlet(alpha=0.0), "alpha should be greater than 0"),
        (lambda: QuantitySkew(alpha=-1.0), "alpha should be greater than 0"),
        (lambda: counts(Dirichlet(2001)), "only 2,000 rows"),
        (lambda: counts(Shards(1001, 2)), "2,002, but there are only 2,000 rows"),
        (lambda: counts(IID(10**9)), "at most 100,000"),
        (lambda: Dirichlet().deal(LABELS / 3, None, np.random.default_rng(0)), "needs classes"),
    ],
)
def test_bad_partitions(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_by_label_with_several_classes_to_a_client():
    partition = ByLabel((1, 2, 7))
    assert (counts(partition) > 0).sum(1).tolist() == [1, 2, 7]
    assert partition.deal(LABELS, CLASSES, None)[1][:2] == ["a", "b + c"]
    with pytest.raises(InputError, match="adds up to 3, but the rows have 10 classes"):
        counts(ByLabel((1, 2)))


def test_self_balancing_gives_no_class_to_a_client_that_holds_its_share():
    def dealt_to_the_full(**options):
        table = counts(Dirichlet(20, 0.1, **options))
        return table[table.cumsum(1) - table >= 100].sum()

    assert dealt_to_the_full(self_balancing=True) == 0 < dealt_to_the_full()


def test_dirichlet_draws_again_for_min_rows(monkeypatch):
    assert counts(Dirichlet(20, 0.1)).sum(1).min() < 10
    assert counts(Dirichlet(20, 0.1, min_rows=10)).sum(1).min() >= 10
    monkeypatch.setattr("fedepo.data.partitions._MOST_ROWS_DEALT", 10**5)
    with pytest.raises(InputError, match="no draw gave every client 101 rows"):
        counts(Dirichlet(20, 0.1, min_rows=101))
