"""Clients that are callables give the problem that their data would."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import InconsistentVersionWarning
from torch import nn

import fedepo
from fedepo.errors import ClientError
from fedepo.objectives.parts import Part
from tests.parts import Apart

NAMES = ["a", "b", "c"]


def rows(name, count=12):
    rng = np.random.default_rng([ord(name), count])
    return rng.normal(size=(count, 3)), rng.integers(0, 2, count)


def lazily(given):
    return {name: (lambda value=value: value) for name, value in given.items()}


def problem(clients, **options):
    torch.manual_seed(0)
    return fedepo.Problem.from_torch(nn.Linear(3, 2).double(), clients, **options)


def test_parts_hold_what_the_driver_would_have_sent_them(monkeypatch):
    given = {
        "clients": {name: rows(name) for name in NAMES},
        "test": {"a": rows("a", 0), "b": rows("b", 4)},
        "groups": {name: [name, "all"] * 6 for name in NAMES},
        "test_groups": {"a": [], "b": ["all", "new", "a", "b"]},
        "sample_weight": {"c": np.arange(1.0, 13)},
    }
    parts = Apart(2, monkeypatch)
    loaded = problem(**{key: lazily(each) for key, each in given.items()}).loaded(parts, 0)
    parts.assert_holds(loaded, problem(**given))


def losses(loaded, parts, split="train"):
    """Of each part's one client, at w = (1, 1, 1, 0)."""
    found = []
    for part, members in zip(parts.parts, parts.members, strict=True):
        clients = loaded.clients.subset(members).holding(part)
        with clients.open(1, "cpu") as worker:
            figures = worker.score(np.array([1.0, 1, 1, 0]), np.arange(1), {}).figures
        found.append(figures[0, clients.splits.index(split), 0])
    return found


@pytest.mark.parametrize("form", [tuple, lambda pair: list(zip(*pair, strict=True))])
@pytest.mark.parametrize(
    ("split", "x", "y"), [("train", 1, 1.0), ("train", 1.0, 1), ("train", 1, 5), ("test", 1, 1)]
)
def test_one_client_may_have_integers_where_others_have_floats(monkeypatch, form, split, x, y):
    usual, odd = (np.ones((4, 3)), np.full(4, 0.5)), form((np.full((4, 3), x), np.full(4, y)))
    clients = {"a": usual, "b": odd if split == "train" else usual}
    waiting = fedepo.Problem.from_torch(nn.Linear(3, 1), lazily(clients), test=[usual, odd])
    loaded = waiting.loaded(parts := Apart(2, monkeypatch), 0)
    assert losses(loaded, parts, split) == [2.5**2, (3 - y) ** 2]
    assert loaded.fingerprint() == waiting.loaded(Apart(1, monkeypatch), 0).fingerprint()
    assert loaded.clients.recipe.of(["b"]).replay().state.clients.names == ["b"]


def test_a_summed_loss_is_a_mean_even_if_the_largest_client_has_no_event(monkeypatch):
    clients = {"a": (np.ones((4, 3)), np.ones(4)), "b": (np.ones((9, 3)), np.zeros(9))}
    waiting = fedepo.Problem.from_torch(
        nn.Linear(3, 1), lazily(clients), lambda risk, event: (risk[:, 0] ** 2 * event).sum()
    )
    assert losses(waiting.loaded(parts := Apart(2, monkeypatch), 0), parts) == [9, 0]


def test_a_warning_whose_class_takes_no_text_can_be_repeated_by_the_driver():
    warning = InconsistentVersionWarning(
        estimator_name="Scaler", current_sklearn_version="2", original_sklearn_version="1"
    )
    [sent] = Part({}).attempt(None, (lambda _: warnings.warn(warning, stacklevel=1), ())).warnings
    with pytest.warns(UserWarning, match="Scaler from version 1"):
        warnings.warn(*sent, stacklevel=1)


def test_lazy_layers_are_filled_as_from_the_data(monkeypatch):
    clients = {name: rows(name) for name in NAMES}
    waiting = fedepo.Problem.from_torch(nn.LazyLinear(2), lazily(clients))
    expected = fedepo.Problem.from_torch(nn.LazyLinear(2), clients).w0
    assert np.array_equal(waiting.loaded(Apart(2, monkeypatch), 0).w0, expected)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ((np.ones((4, 5)), np.ones(4, int)), 'client "b"'),
        ((np.ones((4, 3)), np.ones((4, 2))), r'client "b": a target has shape \(2,\)'),
        ((pd.DataFrame(np.ones((4, 3)), columns=[*"zyx"]), np.ones(4, int)), '"b" has the columns'),
        (None, 'client "b" is a NoneType'),
    ],
)
def test_a_client_that_does_not_fit_is_named(monkeypatch, other, words):
    x, y = rows("a")
    waiting = problem(lazily({"a": (pd.DataFrame(x, columns=[*"xyz"]), y), "b": other}))
    with pytest.raises(fedepo.InputError, match=words):
        waiting.loaded(Apart(2, monkeypatch), 0)


def test_a_replacement_gets_the_same_draws_and_refuses_other_rows(monkeypatch):
    calls = iter(range(5, 10))
    clients = {
        "a": lambda: (np.random.rand(6, 3), torch.randint(2, (6,))),
        "b": lambda: rows("b", next(calls)),
    }
    recipe = problem(clients).loaded(Apart(2, monkeypatch), 0).clients.recipe
    assert recipe.of(["a"]).replay().state.clients.names == ["a"]
    with pytest.raises(ClientError, match=r'"b" was loaded again .* training data changed'):
        recipe.of(["b"]).replay()


def test_a_run_resumes_only_on_the_same_rows(tmp_path):
    clients = {name: rows(name) for name in NAMES}
    model, options = nn.Linear(3, 2), {"backend": "local", "algorithm": fedepo.FedAvg()}
    whole = fedepo.train(model, clients, rounds=4, **options)
    # A run that began with the data itself is stored as earlier versions stored callables.
    for name, first in {"callables": lazily(clients), "earlier": clients}.items():
        options |= {"out": tmp_path / name, "resume": True}
        fedepo.train(model, first, rounds=2, **options)
        with pytest.raises(fedepo.InputError, match="training data changed"):
            fedepo.train(model, lazily(clients | {"b": rows("z")}), rounds=4, **options)
        assert np.array_equal(fedepo.train(model, lazily(clients), rounds=4, **options).w, whole.w)


def test_a_comparison_seeds_what_callables_draw():
    def make(seed):
        return problem({name: lambda: (np.random.rand(9, 3), np.arange(9) % 2) for name in "ab"})

    settings = {"rounds": 2, "engine.backend": "local"}
    one, other = (
        fedepo.compare(make, algorithms=[fedepo.FedAvg()], seeds=1, overrides=settings).clients
        for _ in range(2)
    )
    assert one.equals(other)
