import numpy as np
import pytest
from scipy.optimize import linprog

from fedepo import InputError
from fedepo.data.synthetic import Synthetic
from tests.data.samples import read


def test_inputs_have_the_papers_moments():
    source = Synthetic(beta=2.0, clients=1000, features=4, rows=20, test_fraction=0.0)
    x = read(source).train.x.reshape(1000, 20, 4)
    assert x.var(1, ddof=1).mean(0) == pytest.approx(np.arange(1, 5) ** -1.2, rel=0.05)
    assert np.cov(x.mean(1)[:, 2:].T) == pytest.approx(np.array([[5, 4], [4, 5]]), rel=0.15)


def test_sizes_are_fifty_plus_a_log_normal():
    sizes = np.diff(read(Synthetic(clients=500, features=1, test_fraction=0.0)).train.offsets)
    assert sizes.min() >= 50
    assert np.log(np.percentile(sizes - 50, [50, 84.1])) == pytest.approx([4, 6], abs=0.4)


@pytest.mark.parametrize("iid", [True, False])
def test_one_linear_model_fits_all_clients_only_if_iid(iid):
    x, y, _ = read(Synthetic(clients=10, features=5, classes=2, rows=40, iid=iid)).train
    margins = np.c_[x, np.ones(len(x))] * (2 * y[:, None] - 1)
    assert set(y) == {0, 1}
    assert linprog(np.zeros(6), -margins, -np.ones(len(x)), bounds=(None, None)).success == iid


def test_too_much_is_refused():
    with pytest.raises(InputError, match="rows should be at most"):
        read(Synthetic(rows=10**20))
