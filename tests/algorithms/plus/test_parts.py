import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from fedepo.algorithms.plus.lbfgs import Curvature
from fedepo.algorithms.simplex import project, worst_mean


@pytest.mark.parametrize("cap", [1, 0.4, 0.25, 1 / 7])
@pytest.mark.parametrize("spread", [0.01, 1, 10])
def test_projection_matches_cvxpy(cap, spread):
    z = spread * np.random.default_rng(0).normal(size=7).round(1)
    y = cp.Variable(7)
    constraints = [y >= 0, y <= cap, cp.sum(y) == 1]
    cp.Problem(cp.Minimize(cp.sum_squares(y - z)), constraints).solve(cp.OSQP, eps_abs=1e-10)
    assert project(z, cap) == approx(y.value, abs=1e-6)


def test_projection_keeps_its_digits_beside_huge_entries():
    assert project(np.array([1e300, 0.25, 0.0, -1e300]), 0.5) == approx([0.5, 0.375, 0.125, 0])
    assert project(np.array([1e18, 1e18])) == approx([0.5, 0.5])


def test_worst_mean_takes_a_fraction_of_the_last_client():
    assert worst_mean(np.array([1.0, 5.0, 3.0, 4.0]), cap=0.4) == approx(0.4 * 9 + 0.2 * 3)


def test_lbfgs_direction_is_that_of_the_dense_bfgs_update():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    steps, curvature = rng.normal(size=(4, 6)), Curvature()
    for step in steps:
        curvature = curvature.learn(step, root.T @ root @ step)
    inverse = curvature.scale * np.eye(6)
    for s, y in zip(steps, steps @ root.T @ root, strict=True):
        left = np.eye(6) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    gradient = rng.normal(size=6)
    assert curvature.direction(gradient) == approx(-inverse @ gradient)
