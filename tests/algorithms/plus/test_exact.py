import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize as slsqp

import fedepo
from fedepo.objectives.anchors import ConvexAnchor, NonconvexAnchor, on_sphere
from tests.algorithms.plus.convex_problems import FAMILIES, draw


def solve(objectives, w0, **options):
    return fedepo.minimize(objectives, w0, backend="local", **options)


def bowl(centre, height=1.0, offset=0.0):
    centre = np.array(centre, dtype=float)
    return lambda w: (height * (w - centre) @ (w - centre) + offset, 2 * height * (w - centre))


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_cvxpy_and_never_overstates_the_bound(family, seed):
    problem = draw(family, seed)
    certified = problem.convexity if seed % 2 else None
    result = solve(
        problem.objectives, problem.w0, preference=problem.preference, strong_convexity=certified
    )
    slack = 1e-7 * problem.scale  # CVXPY's own accuracy
    assert result.status == "converged"
    assert result.worst_weighted_loss == approx(problem.optimum, rel=1e-5, abs=slack)
    if certified:
        assert result.lower_bound == approx(problem.optimum, rel=1e-5, abs=slack)
        assert result.history["lower_bound"].max() <= problem.optimum + slack
    else:
        assert result.lower_bound is None


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("family", ["quadratic", "logistic"])
def test_worst_share_minimises_the_conditional_value_at_risk(family, share):
    problem = draw(family, 13, worst_share=share)
    result = solve(
        problem.objectives,
        problem.w0,
        algorithm=fedepo.EPOALPlus(worst_share=share),
        preference=problem.preference,
        strong_convexity=problem.convexity,
    )
    assert result.lower_bound + result.gap == approx(problem.optimum, rel=1e-6)
    assert result.lower_bound == approx(problem.optimum, rel=1e-6)
    assert result.dual.max() <= 1 / (share * len(result.dual)) + 1e-12


@pytest.mark.parametrize("count", [2, 5, 10, 20, 50, 100])
@pytest.mark.parametrize("family", [ConvexAnchor, NonconvexAnchor])
def test_solves_the_papers_families(family, count):
    rng = np.random.default_rng(count)
    w0, *anchors = on_sphere(count + 1, 100, rng)
    r = 1 / (3 * count) + 2 / 3 * rng.dirichlet(np.ones(count))
    objectives = [family(anchor) for anchor in anchors]
    scaled = list(zip(count * r, objectives, strict=True))
    epigraph = slsqp(
        lambda z: (z[-1], np.eye(101)[-1]),
        np.r_[np.mean(anchors, axis=0), 2],
        jac=True,
        constraints={
            "type": "ineq",
            "fun": lambda z: [z[-1] - c * f(z[:-1])[0] for c, f in scaled],
            "jac": lambda z: [np.r_[-c * f(z[:-1])[1], 1] for c, f in scaled],
        },
        options={"ftol": 1e-13, "maxiter": 500},
    )
    result = solve(objectives, w0, preference=r, rounds=500)
    assert result.status == "converged"
    assert result.worst_weighted_loss == approx(epigraph.fun / count, rel=1e-6)


def test_an_easy_client_gets_no_weight_and_the_others_their_multipliers():
    # w² = 4(w − 3)² at w = 2, where the slopes 4 and −8 balance with weights ⅔ and ⅓.
    clients = {"a": bowl([0]), "b": bowl([3], 4), "easy": bowl([2.5], offset=-1)}
    result = solve(clients, [10.0], strong_convexity=2)
    assert result.w == approx([2], abs=1e-6)
    assert result.dual == approx([2 / 3, 1 / 3, 0], abs=1e-4)
    assert '2 of 3 (weights "a" 0.667, "b" 0.333)' in result.message
    assert "No model has a worst weighted loss below 3.999999" in result.message


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**40])
@pytest.mark.parametrize("noise", [{}, {"clients_per_round": 2}])
def test_iterates_do_not_depend_on_the_scale_of_losses_or_preference(factor, noise):
    def run(height, preference):
        clients = [bowl([0, 1], height), bowl([3, 0], 4 * height), bowl([1, 5], height)]
        return solve(clients, [9, 9], preference=[preference] * 3, rounds=15, **noise).w

    assert run(factor, 1) == approx(run(1, 1), rel=1e-9)
    assert run(1, factor) == approx(run(1, 1), rel=1e-9)


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_backs_off_from_points_where_a_loss_is_not_finite(outside):
    visits = []

    def barrier(w):  # 100 w − log w is least at w = 0.01
        visits.append(w[0])
        return (100 * w[0] - np.log(w[0]), 100 - 1 / w) if w[0] > 0 else (outside, w * np.nan)

    result = solve([barrier, bowl([0])], [0.5])
    assert min(visits) < 0
    assert result.status == "converged"
    assert result.worst_weighted_loss == approx(1 + np.log(100))


def test_every_trial_point_is_a_round_and_the_best_is_returned():
    seen = []

    def rosenbrock(w):
        x, y = w
        seen.append(100 * (y - x * x) ** 2 + (1 - x) ** 2)
        return seen[-1], np.array([-400 * x * (y - x * x) - 2 * (1 - x), 200 * (y - x * x)])

    result = solve([rosenbrock], [-1.2, 1], rounds=25)
    assert len(seen) == result.rounds == 25
    assert (np.diff(seen) > 0).any()
    assert list(result.history["worst_weighted_loss"]) == list(np.minimum.accumulate(seen))
    assert rosenbrock(result.w)[0] == result.losses[0] == min(seen)


def test_recovers_from_a_start_whose_losses_are_thirty_orders_too_large():
    clients = [lambda w, c=c: (np.cosh(w[0] - c), np.sinh(w - c)) for c in (-1, 0.5, 3)]
    assert solve(clients, [70.0]).worst_weighted_loss == approx(np.cosh(2))


def test_a_large_constant_in_the_losses_does_not_stop_it_early():
    result = solve([bowl([0], offset=1e8), bowl([3], 4, offset=1e8)], [10.0])
    assert result.w == approx([2], abs=1e-4)


def test_a_wrong_gradient_is_not_called_convergence():
    result = solve([lambda w: (w @ w, -2 * w)], [1.0, 2.0], rounds=200)
    assert result.status == "round-limit"
    assert "Check that the gradients" in result.message


def test_losses_without_a_minimum_are_reported():
    result = solve([lambda w: (w[0], np.ones(1))], [0.0])
    assert result.status == "diverged"
    assert "no lower bound" in result.message


def test_residuals_describe_the_returned_model():
    clients = [bowl([0, 1]), bowl([3, 0], 4)]
    result = solve(clients, [9, 9], rounds=6)
    gradient = sum(y * f(result.w)[1] for y, f in zip(result.dual, clients, strict=True))
    assert result.residuals["stationarity"] == approx(np.linalg.norm(gradient))
    slack = result.losses.max() - result.dual @ result.losses
    assert result.residuals["complementarity"] == approx(slack, abs=1e-12)


def test_a_convexity_constant_that_proves_false_gives_no_bound():
    result = solve([bowl([0]), bowl([3], 4)], [10.0], strong_convexity=1e6)
    assert result.lower_bound is None
    assert "not 1e+06-strongly convex" in result.message
    assert result.worst_weighted_loss == approx(4)


def test_settings_of_the_first_order_form_are_refused_with_exact_losses():
    with pytest.raises(fedepo.InputError, match="step_size has no effect"):
        solve([bowl([0])], [1.0], algorithm=fedepo.EPOALPlus(step_size=0.1))


@pytest.mark.parametrize("unit", [1e6, 1e8, 1e10])
def test_parameters_in_very_different_units_do_not_stop_it_early(unit):
    units = np.array([unit, 1.0])

    def client(centre):
        return lambda w: (np.sum((units * w - centre) ** 2), 2 * units * (units * w - centre))

    result = solve([client([0, 1]), client([2, 1])], [5.0, 0.0])
    assert result.worst_weighted_loss == approx(1, rel=1e-6)


@pytest.mark.parametrize("convexity", [None, 2])
@pytest.mark.parametrize("seed", range(4))
def test_functions_that_compute_in_float32_converge_and_keep_the_bound_true(seed, convexity):
    rng = np.random.default_rng(seed)
    centres = np.float32([[3, 0, 0], [-3, 0, 0], [0, 1, 1]]) + rng.integers(9, size=3, dtype="i1")

    def client(centre):
        def objective(w):
            offset = w.astype(np.float32) - centre
            return offset @ offset, 2 * offset

        return objective

    result = solve(map(client, centres), 9 * rng.normal(size=3), strong_convexity=convexity)
    assert result.status == "converged"
    assert result.worst_weighted_loss == approx(9, rel=2e-5)
    assert convexity is None or 8.999 < result.lower_bound <= 9


def test_the_first_order_form_settles_instead_of_swinging():
    result = solve([bowl([c]) for c in (0, 1, 2, 5)], [20.0], client_dropout=0.05)
    assert result.worst_weighted_loss == approx(6.25, rel=0.05)
