import numpy as np
import pytest
from pytest import approx
from scipy import stats

from fedepo.engine.selection.against_pooled import contrast, standard_error, verdict


def moments(*clients):
    """From each client's rows of (loss under the chosen model, under the pooled one)."""
    rows = [np.column_stack([np.ones(len(each)), each]) for each in clients]
    return np.array([[z[half::2].T @ z[half::2] for half in (0, 1)] for z in rows])


def draw(rng, count, gain):
    shared = rng.exponential(size=count)
    return np.column_stack([shared + rng.normal(-gain, 0.3, count), shared])


def test_a_clients_intervals_are_students():
    rows = draw(np.random.default_rng(0), 12, 0.1)
    found = contrast(moments(np.empty((0, 2)), rows), ["none", "b"], np.ones(2))
    (client,) = found["clients"]
    low, high = stats.ttest_rel(*rows.T).confidence_interval()
    assert client["difference_ci95"] == approx((high - low) / 2)
    low, high = stats.ttest_1samp(rows[:, 0], 0).confidence_interval()
    assert (client["fair"] - client["fair_ci95"], client["fair"] + client["fair_ci95"]) == approx(
        (low, high)
    )
    assert standard_error(moments(rows), np.array([2.0])) == approx(2 * stats.sem(rows @ [1, -1]))


@pytest.mark.parametrize(("gain", "least", "most"), [(0.0, 0, 8), (0.3, 90, 100)])
def test_a_gain_is_claimed_when_it_is_there_and_seldom_otherwise(gain, least, most):
    rng, claims = np.random.default_rng(0), 0
    for _ in range(100):
        found = contrast(
            moments(*(draw(rng, 60, gain) for _ in range(5))), list("abcde"), np.ones(5)
        )
        claims += "The gain is larger than the noise" in verdict(found, "test rows")
    assert least <= claims <= most


def test_predictions_that_only_vary_less_are_no_gain():
    """Both models have the mean loss 1 everywhere, but the worst tenth look better under one."""
    rng, claims = np.random.default_rng(0), 0
    for _ in range(40):
        pooled = rng.exponential(size=(50, 6))
        found = contrast(
            moments(*np.stack([0.3 + 0.7 * pooled, pooled], -1)), [""] * 50, np.ones(50)
        )
        assert found["worst_clients"]["fair"] < found["worst_clients"]["pooled"]
        claims += found["better"] is not None
    assert claims <= 4


def test_two_rows_a_client_claim_little():
    rng = np.random.default_rng(0)
    found = [contrast(moments(draw(rng, 2, 0.0)), ["a"], np.ones(1)) for _ in range(200)]
    assert sum("than the noise" in verdict(each, "test rows") for each in found) <= 18


def test_a_loss_is_stated_as_plainly_as_a_gain():
    found = contrast(moments(draw(np.random.default_rng(0), 200, -0.5)), ["a"], np.ones(1))
    assert "The pooled model is better" in verdict(found, "test rows")
