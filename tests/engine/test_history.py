import fedepo


def test_duals_are_kept_for_the_first_64_rounds_and_then_32_per_doubling():
    clients = [lambda w: (w @ w, 2 * w)]
    result = fedepo.minimize(clients, [1.0], algorithm=fedepo.EPOAL(), rounds=260, backend="local")
    expected = [*range(1, 64), *range(64, 128, 2), *range(128, 256, 4), 256]
    assert list(result.history.duals) == expected


def test_costs_count_what_a_network_would_carry():
    clients = [lambda w, c=c: (c * w @ w, 2 * c * w) for c in (1, 2, 3)]
    algorithm = fedepo.Subgradient(0.01)
    result = fedepo.minimize(clients, [1.0] * 5, algorithm=algorithm, rounds=2, backend="local")
    # Three clients get 5 numbers and return a loss; only the worst returns 5 more.
    assert list(result.history["bytes"]) == [8 * 23, 8 * 46]
    assert list(result.history["gradient_steps"]) == [1, 2]
