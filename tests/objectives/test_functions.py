import numpy as np
import pytest
from numpy.testing import assert_allclose

from fedepo import ClientError, InputError, LocalWork
from fedepo.objectives.functions import FunctionClients, FunctionWorker
from fedepo.objectives.worker import Sampler

DRAW, BOTH, W = Sampler(0, 1, None), np.arange(2), np.array([1.0, 2.0])


def square(w):
    return w @ w, 2 * w


def group_of(second):
    return FunctionWorker(FunctionClients([square, second], ["a", "b"]))


def test_losses_and_gradients():
    group = group_of(lambda w: [3, [1, -1]])
    assert group.losses(W, BOTH, DRAW).tolist() == [5, 3]
    assert group.gradients().tolist() == [[2, 4], [1, -1]]
    assert group.weighted_gradient(np.array([0.5, 2])).tolist() == [3, 0]


def test_a_client_without_weight_cannot_spoil_the_sum():
    group = group_of(lambda w: (0.0, w * np.nan))
    group.losses(W, BOTH, DRAW)
    assert group.weighted_gradient(np.array([1.0, 0.0])).tolist() == [2, 4]


def test_an_objective_may_write_to_its_argument():
    def doubling(w):
        w *= 2
        return 0.0, w

    w = W.copy()
    group_of(doubling).losses(w, BOTH, DRAW)
    assert w.tolist() == [1, 2]


def test_local_steps_by_hand():
    # A step multiplies w by 1 − 2 · 0.1 · r: by 0.8 for r = 1, and by 0.6 for r = 2.
    work, preference = LocalWork(0.1, steps=2, peek=1), np.array([1.0, 2.0])
    result = group_of(square).train(W, BOTH, DRAW, work, preference, None)
    assert_allclose(result.updates, [[0.36, 0.72, 0.2, 0.4], [0.64, 1.28, 0.4, 0.8]])
    assert_allclose(result.squared_norms, [5 * 0.36**2, 5 * 0.64**2])
    assert result.losses.tolist() == [5, 5]
    summed = group_of(square).train(W, BOTH, DRAW, work, preference, np.array([1.0, -1.0]))
    assert_allclose(summed.updates, [-0.28, -0.56, -0.2, -0.4])


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (lambda w: 1.0, InputError, "not a pair"),
        (lambda w: (w, w), InputError, "not one real number"),
        (lambda w: (1.0, w[:1]), InputError, r"shape \(1,\), but w has shape \(2,\)"),
        (lambda w: (1.0, w * 1j), InputError, "not made of real numbers"),
        (lambda w: 1 / 0, ClientError, "raised ZeroDivisionError"),
    ],
)
def test_faults_name_the_client(objective, error, message):
    with pytest.raises(error, match=f'client "b".*{message}'):
        group_of(objective).losses(W, BOTH, DRAW)
