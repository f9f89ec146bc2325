import pickle
import random
import re
import signal
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import mean_absolute_percentage_error, root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from threadpoolctl import threadpool_info

import fedepo
from fedepo import FairClassifier, FairRegressor, InputError

ROWS = 90
_rng = np.random.default_rng(0)
X = _rng.normal([50, 0, -3], [10, 1, 0.1], (ROWS, 3))
Z = StandardScaler().fit_transform(X)
SITE = np.repeat(["a", "b", "c"], [50, 25, 15])[_rng.permutation(ROWS)]
NUMBER = 1000 + 30 * (Z[:, 0] + np.where(SITE == "c", -1, 1) * Z[:, 1] + _rng.normal(0, 0.3, ROWS))
CLASS = np.where(NUMBER > 1000, "yes", "no")
COLOUR = _rng.choice(["red", "green", "NA"], ROWS)


def plain(**parameters):
    return FairRegressor(generalize=False, **parameters)


def sizes(model):
    return {client.name: client.train_size for client in model.result_.clients}


@parametrize_with_checks([FairClassifier(), FairRegressor()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [FairClassifier, FairRegressor])
def test_other_columns_are_refused_as_in_scikit_learn(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(generalize=False))


def test_the_estimators_are_exported_without_being_imported():
    code = """
import sys, fedepo
from fedepo.cli.main import main
assert {"FairClassifier", "FairRegressor"} <= set(fedepo.__all__) & set(dir(fedepo))
assert not hasattr(fedepo, "FairRanker")
sys.argv = ["fedepo", "--help"]
try:
    main()
finally:
    assert not {"torch", "ray", "sklearn", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_the_manuals_examples_run():
    page = (Path(__file__).parents[2] / "docs/estimators.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names := {})
    assert names["search"].score(names["X"], names["y"]) > -np.log(2)
    assert not [name for name in FairClassifier().get_params() if f"| `{name}` |" not in page]


def test_the_regressor_finds_cvxpys_min_max_model_with_the_default_l2():
    design, w = np.column_stack([Z, np.ones(ROWS)]), cp.Variable(4)
    errors = design @ w - (NUMBER - NUMBER.mean())
    losses = [cp.mean(cp.square(errors[name == SITE])) for name in "abc"]
    weighted = cp.multiply([1, 2, 1], cp.hstack(losses) + 0.001 / 2 * cp.sum_squares(w))
    optimum = cp.Problem(cp.Minimize(cp.max(weighted))).solve()
    model = plain(preference={"b": 2}).fit(X, NUMBER, clients=SITE)
    assert model.result_.worst_weighted_loss * NUMBER.var() == approx(optimum, rel=1e-5)
    assert_allclose(model.predict(X), design @ w.value + NUMBER.mean(), atol=0.2)


@pytest.mark.parametrize("classes", [2, 4])
def test_one_client_is_logistic_regression(classes):
    y = pd.qcut(NUMBER, classes, labels=False)
    model = FairClassifier(generalize=False, l2=0.05).fit(X, y)
    design = np.column_stack([Z, np.ones(ROWS)])
    # Two outputs share the one weight vector of the binary form, which halves its L2 term.
    inverse = (2 if classes == 2 else 1) / (0.05 * ROWS)
    reference = LogisticRegression(C=inverse, fit_intercept=False, tol=1e-8).fit(design, y)
    assert_allclose(model.predict_proba(X), reference.predict_proba(design), atol=2e-3)
    assert model.coef_.shape == reference.coef_[:, :3].shape
    assert_allclose((X @ model.coef_.T + model.intercept_).squeeze(), model.decision_function(X))


def test_the_regressors_coefficients_and_metrics_are_in_the_labels_units():
    mape = fedepo.Metric("mape", mean_absolute_percentage_error, higher_is_better=False)
    wide = np.column_stack([X, np.full(ROWS, 0.1)])
    model = plain(metrics=["rmse", mape]).fit(wide, NUMBER, clients=SITE)
    predicted, own = model.predict(wide), SITE == "c"
    assert_allclose(wide @ model.coef_ + model.intercept_, predicted)
    figures = model.result_.clients[2].metrics["train"]
    assert figures["rmse"] == approx(root_mean_squared_error(NUMBER[own], predicted[own]))
    assert figures["mape"] == approx(mean_absolute_percentage_error(NUMBER[own], predicted[own]))


def test_the_default_helps_a_client_that_differs():
    model, own = FairRegressor().fit(X, NUMBER, clients=SITE), SITE == "c"
    assert model.score(X[own], NUMBER[own]) > Ridge().fit(Z, NUMBER).score(Z[own], NUMBER[own])
    assert len(model.result_.selection) > 1


def test_a_frame_is_encoded_as_by_hand():
    age = np.where(np.arange(ROWS) % 9, X[:, 0], np.nan)
    frame = pd.DataFrame(
        {
            "patient_id": pd.array(age, "Float64"),
            "flag": pd.array([None, *(X[1:, 1] > 0)], "boolean"),
            "colour": [None, *COLOUR[1:]],
            "ward": pd.Categorical(np.arange(ROWS) % 3),
            "band": pd.cut(X[:, 2], 2),
            "code": (np.arange(ROWS) % 4).astype(str),
        },
        index=pd.Index(np.arange(ROWS)[::-1], name="row"),
    )
    numbers = np.nan_to_num(StandardScaler().fit_transform(frame.iloc[:, :2].astype(float)))
    design = np.column_stack([numbers, pd.get_dummies(frame.iloc[:, 2:]), np.ones(ROWS)])
    reference = Ridge(0.1 * ROWS / 2, fit_intercept=False).fit(design, NUMBER - NUMBER.mean())
    model = plain(l2=0.1).fit(frame, NUMBER)
    assert_allclose(model.predict(frame), reference.predict(design) + NUMBER.mean(), atol=0.1)
    assert not hasattr(model, "coef_")

    new = pd.DataFrame([[None, None, "mauve", 2.0, np.nan, ""]], columns=frame.columns)
    expected = reference.coef_[7] + reference.coef_[-1] + NUMBER.mean()  # ward 2, and the intercept
    assert model.predict(new) == approx([expected], abs=0.1)


def test_a_list_of_rows_keeps_its_numbers():
    frame = pd.DataFrame({0: np.arange(ROWS) % 5, 1: COLOUR})
    rows = frame.to_numpy().tolist()
    assert_allclose(
        plain().fit(rows, NUMBER).predict(rows), plain().fit(frame, NUMBER).predict(frame)
    )


def test_numbers_as_text_are_numbers_and_an_identifier_is_left_out():
    numbers = pd.DataFrame({"age": [np.nan, *X[1:, 0]]})
    text = pd.DataFrame({"age": ["?", *map(str, X[1:, 0])], "id": [f"p{i}" for i in range(ROWS)]})
    with pytest.warns(match='"age" is text'), pytest.warns(match='"id" looks like an identifier'):
        model = plain().fit(text, NUMBER)
    assert_allclose(model.predict(text), plain().fit(numbers, NUMBER).predict(numbers))
    with pytest.raises(InputError, match=r'"age" should hold numbers.*old'):
        model.predict(text.assign(age="old"))


@pytest.mark.parametrize(
    ("clients", "expected"),
    [
        (None, {"all": 90}),
        ([10] * 60 + [2] * 30, {"2": 30, "10": 60}),
        ([("x", 1)] * 89 + [7], {"7": 1, "('x', 1)": 89}),
        (pd.Categorical(SITE, ["c", "b", "a", "unused"]), {"a": 50, "b": 25, "c": 15}),
    ],
)
def test_clients_are_any_labels(clients, expected):
    assert list(sizes(plain().fit(X, NUMBER, clients=clients)).items()) == list(expected.items())


def test_a_series_of_preferences_goes_by_label():
    model = plain(preference=pd.Series({1: 3.0, 0: 2.0})).fit(X, NUMBER, clients=[0, 1] * 45)
    assert [client.preference for client in model.result_.clients] == [2, 3]


def test_series_are_matched_by_position():
    y, clients = (pd.Series(each, index=np.arange(ROWS)[::-1]) for each in (NUMBER, SITE))
    model = plain().fit(pd.DataFrame(X), y, clients=clients)
    assert_array_equal(model.predict(X), plain().fit(X, NUMBER, clients=SITE).predict(X))


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "category", "Int64", float, "string"])
def test_labels_come_back_as_they_were_given(dtype):
    x, y = np.sign(Z), pd.Series(Z[:, 0] > 0).astype(dtype)
    assert repr(FairClassifier(generalize=False).fit(x, y).predict(x).tolist()) == repr(y.tolist())


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_many_classes_and_a_client_of_one_row_with_its_own_class(model):
    y, clients = [99, *pd.qcut(X[1:, 0], 12, labels=False)], ["alone", *SITE[1:]]
    fitted = FairClassifier(model, hidden=8, rounds=100).fit(X, y, clients=clients)
    assert fitted.classes_.tolist() == [*range(12), 99]
    assert_allclose(fitted.predict_proba(X).sum(1), 1)
    assert sizes(fitted)["alone"] == 1


def test_a_network_learns_what_no_line_can():
    y = np.abs(Z[:, 0]) > 0.7
    assert FairClassifier("mlp", hidden=[16], rounds=60).fit(X, y, clients=SITE).score(X, y) > 0.9


def test_a_fit_repeats_and_leaves_global_state_alone():
    def state():
        generators = random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()
        return pickle.dumps(generators), torch.get_num_threads(), threadpool_info()

    def fit(**parameters):
        model = FairRegressor("mlp", hidden=4, rounds=5, batch_size=8, **parameters)
        return model.fit(X, NUMBER, clients=SITE).predict(X).tolist()

    first = fit()
    torch.rand(1), np.random.rand()
    before = state()
    assert first == fit() != fit(random_state=np.int64(1))
    assert fit(random_state=None) != fit(random_state=None)
    assert fit(random_state=np.random.RandomState(1)) == fit(random_state=np.random.RandomState(1))
    assert state() == before


def test_pickle_keeps_the_result_and_clone_drops_it():
    model = FairRegressor(metrics="mae", algorithm=fedepo.EPOALPlus(worst_share=0.5))
    restored = pickle.loads(pickle.dumps(model.fit(X, NUMBER, clients=SITE)))
    assert_array_equal(restored.predict(X), model.predict(X))
    assert restored.result_.clients == model.result_.clients
    assert restored.result_.selection.equals(model.result_.selection)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "result_")


@pytest.mark.parametrize("routing", [False, True])
def test_clients_and_groups_reach_the_fit_through_pipelines_and_searches(routing):
    pipeline = Pipeline([("scale", StandardScaler()), ("clf", FairClassifier(generalize=False))])
    given = {"clients": SITE, "sensitive_features": pd.DataFrame({"colour": COLOUR})}
    given = {key if routing else f"clf__{key}": value for key, value in given.items()}
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(pipeline, {"clf__l2": [0.1, 1]}, cv=2).fit(X, CLASS, **given)
        folds = cross_validate(pipeline, X, CLASS, cv=KFold(2), params=given, return_estimator=True)
    assert sizes(search.best_estimator_[-1]) == {"a": 50, "b": 25, "c": 15}
    assert sizes(folds["estimator"][0][-1]) == pd.Series(SITE[45:]).value_counts().to_dict()
    counts = folds["estimator"][0][-1].result_.group_counts
    assert_array_equal(counts, pd.crosstab(SITE[45:], COLOUR[45:]))


@pytest.mark.parametrize("clients", [None, SITE])
def test_the_worst_group_has_the_least_loss_that_cvxpy_finds(clients):
    frame = pd.DataFrame({"colour": COLOUR, "far": SITE == "c"}, index=range(ROWS, 0, -1))
    model = plain().fit(X, NUMBER, clients=clients, sensitive_features=frame)
    w, target = cp.Variable(4), (NUMBER - NUMBER.mean()) / NUMBER.std()
    errors, groups = Z @ w[:3] + w[3] - target, frame.groupby(["colour", "far"]).indices
    worst = cp.max(cp.hstack([cp.sum_squares(errors[own]) / len(own) for own in groups.values()]))
    optimum = cp.Problem(cp.Minimize(worst + 0.0005 * cp.sum_squares(w))).solve()
    assert model.result_.worst_weighted_loss == approx(optimum, rel=1e-5)
    assert {each.name for each in model.result_.groups} == {f"{a} & {b}" for a, b in groups}


def test_groups_can_be_only_reported():
    blanks = pd.Series([1, 2, None] * 30, dtype="Int64")
    with pytest.warns(UserWarning, match="30 training rows name no group"):
        model = plain(fair_to="clients").fit(X, NUMBER, SITE, sensitive_features=blanks)
    assert_allclose(model.predict(X), plain().fit(X, NUMBER, SITE).predict(X))
    assert [each.name for each in model.result_.groups] == ["(blank)", "1", "2"]


@pytest.mark.parametrize("given", [None, "colour", COLOUR[1:], np.empty((ROWS, 0)), [{}] * ROWS])
def test_unusable_sensitive_features_are_named(given):
    with pytest.raises(InputError, match="sensitive_features"):
        plain(fair_to="groups").fit(X, NUMBER, sensitive_features=given)


def test_an_unfinished_fit_warns():
    with pytest.warns(ConvergenceWarning, match="limit of 2 rounds"):
        plain(rounds=2).fit(X, NUMBER, clients=SITE)
    with pytest.warns(ConvergenceWarning, match="Diverged"):
        plain(algorithm=fedepo.EPOAL(1e6, 1.0)).fit(X, NUMBER, clients=SITE)


def test_an_interrupted_fit_raises_and_leaves_no_model():
    model = plain().fit(X, NUMBER)
    interrupt = fedepo.Metric("interrupt", lambda *_: signal.raise_signal(signal.SIGINT) or 0)
    with pytest.raises(KeyboardInterrupt):
        model.set_params(metrics=interrupt).fit(X, NUMBER)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (plain(), {"clients": SITE[1:]}, "clients has 89 entries, but X has 90 rows"),
        (plain(), {"clients": "site"}, "one label for each row.*str"),
        (plain(), {"clients": X}, r"one label for each row.*\(90, 3\)"),
        (plain(), {"clients": X.tolist()}, "one label for each row.*unhashable"),
        (plain(), {"clients": [1, "1"] * 45}, "read the same"),
        *[
            (plain(), {"clients": [*SITE[1:], blank]}, "clients is blank.*position 89")
            for blank in (None, np.nan, pd.NA, " ")
        ],
        (plain(), {"y": CLASS}, "y should hold numbers"),
        (plain(), {"y": NUMBER * 1e200}, "too large"),
        (FairClassifier(), {"y": [None, *CLASS[1:]]}, "y is blank.*position 0"),
        (FairClassifier(), {"y": pd.Series(["a", 1] * 45)}, "labels of one type"),
        (FairClassifier(), {"y": ["yes"] * ROWS}, 'only one class, "yes"'),
        (plain(), {"X": pd.DataFrame({"day": pd.date_range("2020", periods=ROWS)})}, '"day" holds'),
        (plain(), {"X": pd.DataFrame({"dose": [np.inf] * ROWS})}, '"dose" holds infinity'),
        (plain(), {"X": pd.DataFrame({"note": [None] * ROWS})}, "no column to learn from"),
        (plain(model="mpl"), {}, 'Did you mean "mlp"'),
        (plain(model="mlp", hidden=0), {}, "hidden"),
        (plain(random_state=-1), {}, "random_state"),
        (plain(metrics="auc"), {}, "auc"),
    ],
)
def test_bad_input_names_its_cause(model, given, message):
    with pytest.raises(InputError, match=message):
        model.fit(**{"X": X, "y": NUMBER} | given)
