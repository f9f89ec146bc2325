import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx

from fedepo import EPOAL, InputError, State
from fedepo.objectives.anchors import ConvexAnchor, NonconvexAnchor, on_sphere
from tests.algorithms.by_hand import Stage, bowls, solve


def algorithm_1(objectives, w, r, mu, eta):
    """The paper's iterates, with its matrices written out."""
    count = len(r)
    laplacian = np.diag(r) @ (np.eye(count) - np.ones((count, count)) / count) @ np.diag(r)
    p = np.ones(count) / count
    while True:
        losses = np.array([objective(w)[0] for objective in objectives])
        jacobian = np.column_stack([objective(w)[1] for objective in objectives])
        w = w - mu * jacobian @ (np.maximum(p, 0) + eta * laplacian @ losses)
        p = p + mu * laplacian @ losses
        yield w, p


@pytest.mark.parametrize("family", [ConvexAnchor, NonconvexAnchor])
def test_iterates_match_the_dense_transcription(family):
    rng = np.random.default_rng(1)
    w0, *anchors = on_sphere(9, 4, rng)
    objectives, r = [family(anchor) for anchor in anchors], rng.uniform(0.2, 1.5, 8)
    stage, paper = (
        Stage(EPOAL(0.05, 2.0), objectives, w0, preference=r),
        algorithm_1(objectives, w0, r, 0.05, 2.0),
    )
    rounds_with_a_negative_dual = 0
    for _ in range(200):
        answer, (w, p) = stage.step(), next(paper)
        assert answer.w == approx(w, abs=1e-10, rel=0)
        assert answer.dual == approx(p, abs=1e-10, rel=0)
        rounds_with_a_negative_dual += p.min() < 0
    assert rounds_with_a_negative_dual > 100
    result = solve(EPOAL(0.05, 2.0), objectives, 200, w0, preference=r)
    assert result.w == approx(w, abs=1e-10, rel=0)


@st.composite
def problems(draw):
    count = draw(st.integers(1, 6))
    w0, *anchors = draw(arrays(float, (count + 1, 3), elements=st.floats(-2, 2)))
    r = draw(arrays(float, count, elements=st.floats(0.1, 3)))
    return [ConvexAnchor(anchor) for anchor in anchors], w0, r


@given(problems(), st.floats(0.001, 0.1), st.floats(0.01, 3), st.sampled_from([0.0, 0.4]))
def test_dual_keeps_its_preference_weighted_sum(problem, step_size, penalty, dropout):
    objectives, w0, r = problem
    result = solve(
        EPOAL(step_size, penalty), objectives, 20, w0, preference=r, client_dropout=dropout
    )
    assert result.rounds == 20
    assert np.sum(result.dual / r) == approx(np.mean(1 / r), rel=1e-9)


@st.composite
def problems_with_a_fair_point(draw):
    """Bowls whose anchors have the mean 0 under `weights`, and whose v_k all equal 1 at 0."""
    count = draw(st.integers(2, 4))
    weights = draw(arrays(float, count, elements=st.floats(1, 2)))
    corners = np.diag(draw(arrays(float, count, elements=st.floats(1.5, 2))))
    anchors = corners - weights @ corners / weights.sum()
    r = 2 / (anchors**2).sum(1)
    w0 = draw(arrays(float, count, elements=st.floats(-0.3, 0.3)))
    return bowls(*anchors), w0, r, weights


@given(problems_with_a_fair_point())
def test_fixed_point_that_is_reached_is_fair_and_pareto_stationary(problem):
    objectives, w0, r, _ = problem
    result = solve(EPOAL(0.05, 0.3), objectives, 3000, w0, preference=r, tolerance=1e-8)
    assert result.status == "converged"
    assert r * result.losses == approx(np.ones(len(r)), abs=1e-5)
    assert result.dual.min() > 0
    gradients = np.array([objective(result.w)[1] for objective in objectives])
    assert result.dual @ gradients == approx(np.zeros(len(r)), abs=1e-5)
    assert "drifting" not in result.message


@given(problems_with_a_fair_point())
def test_fair_pareto_stationary_point_is_a_fixed_point(problem):
    objectives, w0, r, weights = problem
    stage = Stage(EPOAL(0.1, 1.0), objectives, w0, preference=r)
    stage.state = State(0 * w0, weights)
    answer = stage.step()
    assert answer.w == approx(0 * w0, abs=1e-12)
    assert answer.dual == approx(weights)


def test_figure_1_of_the_paper():
    anchor = np.ones(3) / np.sqrt(3)
    objectives = [NonconvexAnchor(anchor), NonconvexAnchor(-anchor)]
    result = solve(EPOAL(0.1, 10.0), objectives, 3000, [0.5, -0.3, 0.2], preference=[0.2, 0.8])
    assert result.worst_weighted_loss == approx(0.17873916, abs=1e-8)
    assert result.losses == approx([0.893696, 0.223424], abs=1e-6)
    assert result.dual == approx([0.567207, 0.231170], abs=1e-6)
    assert "drifting" not in result.message


def test_drift_is_diagnosed_where_no_fair_point_exists():
    objectives = dict(zip(["left", "right", "easy"], bowls((-1, 0), (1, 0), (0, 0)), strict=True))
    message = solve(EPOAL(0.1, 1.0), objectives, 200).message
    assert 'drifting apart: for "easy" they' in message
    assert "epo-al-plus" in message


def test_negative_loss_is_refused_by_client():
    objectives = {"fine": bowls((2, 0))[0], "below": bowls((0, 1), offset=-1.0)[0]}
    with pytest.raises(InputError, match=r'"below" has the negative loss -0\.5 in round 1'):
        solve(EPOAL(), objectives)


def test_forms_no_matrix_of_clients_by_clients():
    count = 3000
    objectives = bowls(*np.random.default_rng(0).normal(size=(count, 2)))
    tracemalloc.start()
    try:
        result = solve(EPOAL(0.01, 0.001), objectives)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.rounds == 1
    assert peak < count**2  # such a matrix takes eight times as many bytes
