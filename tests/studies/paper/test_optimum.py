import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from fedepo import RunError
from fedepo.studies.paper.instances import draw, figure_one
from fedepo.studies.paper.optimum import certified, solve

SHAPES = [(2, 100), (5, 100), (30, 100), (12, 3)]


@pytest.mark.parametrize(("clients", "dimension"), SHAPES)
def test_convex_optimum_and_active_set_are_cvxpys(clients, dimension):
    instance = draw("convex", clients, dimension, seed=0, trial=0)
    w, level = cp.Variable(dimension), cp.Variable()
    rules = [
        r * (cp.norm(cp.hstack([1, w - anchor])) - 1) <= level
        for r, anchor in zip(instance.preference, instance.anchors, strict=True)
    ]
    cp.Problem(cp.Minimize(level), rules).solve(solver=cp.CLARABEL)
    best = solve(instance)
    assert best.value == approx(level.value, rel=1e-5)
    assert best.active == sum(rule.dual_value > 1e-4 for rule in rules)


@pytest.mark.parametrize(("clients", "dimension"), SHAPES)
def test_nonconvex_optimum_is_where_the_sublevel_balls_first_meet(clients, dimension):
    instance = draw("non-convex", clients, dimension, seed=0, trial=0)

    def shortfall(level):
        binding = instance.preference > level  # J stays below 1
        radii = np.sqrt(-np.log(1 - level / instance.preference[binding]))
        w = cp.Variable((1, dimension))
        distances = cp.norm(np.ones((len(radii), 1)) @ w - instance.anchors[binding], axis=1)
        return cp.Problem(cp.Minimize(cp.max(distances - radii))).solve(solver=cp.CLARABEL)

    value = solve(instance).value
    assert shortfall(value * (1 + 1e-5)) < 0 < shortfall(value * (1 - 1e-5))


def test_figure_one_has_the_reference_optimum():
    best = solve(figure_one())
    assert best.value == approx(0.17873916, abs=5e-9)
    assert best.losses == approx([0.893696, 0.223424], abs=1e-6)
    assert best.active == 2


@pytest.mark.parametrize("family", ["convex", "non-convex"])
def test_a_point_near_the_optimum_is_not_certified(family):
    instance = draw(family, 10, 100, seed=0, trial=0)
    with pytest.raises(RunError, match="could not be proved"):
        certified(instance, solve(instance).w * (1 + 1e-7))
