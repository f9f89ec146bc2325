import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from fedepo import FedMGDA, InputError
from tests.algorithms.by_hand import Stage, bowls, solve


@pytest.mark.parametrize(
    ("radius", "weights"), [(0.0, [0.25, 0.75]), (0.1, [0.35, 0.65]), (1.0, [0.5, 0.5])]
)
def test_one_round_by_hand_from_the_data_shares_to_mgda(radius, weights):
    # The unit updates are orthogonal, so λ goes as near to (½, ½) as it may.
    answer = Stage(FedMGDA(server_step_size=2.0, radius=radius), sizes=[1, 3]).step()
    assert answer.dual == approx(weights)
    assert answer.w == approx(2 * np.array(weights))


@pytest.mark.parametrize(("count", "dimension"), [(4, 1), (12, 3), (12, 40)])
@pytest.mark.parametrize("radius", [0.03, 1.0])
def test_step_agrees_with_cvxpy(count, dimension, radius):
    rng = np.random.default_rng(count + dimension)
    anchors, sizes = rng.normal(0.5, 1, (count, dimension)), rng.integers(1, 9, count)
    anchors[1] = anchors[0]
    units = anchors / np.linalg.norm(anchors, axis=1, keepdims=True)
    weights = cp.Variable(count, nonneg=True)
    rules = [cp.sum(weights) == 1, cp.abs(weights - sizes / sizes.sum()) <= radius]
    cp.Problem(cp.Minimize(cp.norm(weights @ units)), rules).solve(cp.CLARABEL)
    algorithm = FedMGDA(server_step_size=1.0, radius=radius)
    answer = Stage(algorithm, bowls(*anchors), np.zeros(dimension), sizes).step()
    assert answer.w == approx(weights.value @ units, abs=1e-4)


def test_rests_at_a_pareto_stationary_model():
    assert solve(FedMGDA(radius=1.0), bowls((1, 0), (-5, 0), (3, 3))).w == approx([0, 0], abs=1e-7)


def test_zero_update_is_not_normalised():
    assert solve(FedMGDA(radius=0.0), bowls((0, 0), (0, 4))).w == approx([0, 0.05])


def test_settings_that_normalising_would_undo_are_refused():
    with pytest.raises(InputError, match="preference cannot be honoured"):
        solve(FedMGDA(), preference=[1, 2])
    with pytest.raises(InputError, match="step_size has no effect"):
        FedMGDA(step_size=0.5)
