import pytest
from pytest import approx

from fedepo import AFL, DRFA, GroupDRO
from tests.algorithms.by_hand import solve


@pytest.mark.parametrize(
    "algorithm", [AFL(0.5, 0.05, "last"), DRFA(0.5, 0.05), GroupDRO(0.5, 0.1)], ids=lambda a: a.name
)
def test_model_at_rest_has_not_converged_while_the_dual_moves(algorithm):
    # w₀ minimises the mean weighted loss. The optimum is twice as far from a₁ as from a₀.
    result = solve(algorithm, rounds=5000, w0=[1.6, 0.8], preference=[0.4, 0.1], tolerance=1e-9)
    assert result.status == "converged"
    assert result.w == approx([4 / 3, 4 / 3], abs=1e-5)
