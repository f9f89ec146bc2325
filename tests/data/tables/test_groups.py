import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.metrics import log_loss

import fedepo
from fedepo import InputError
from fedepo.runs.build import build_problem
from fedepo.runs.loading import load_table, parse_overrides

ROWS = 60


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(file="t.csv", rows=ROWS, **columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "x": np.arange(rows) + 0.5,
            "sex": rng.choice(["f", "m"], rows),
            "band": rng.choice(["old", "young"], rows),
            "site": rng.choice(list("abc"), rows),
            "y": rng.choice(["no", "yes"], rows),
        }
    ).assign(**columns)
    kind = {"csv": "csv", "xlsx": "excel", "parquet": "parquet"}[file.split(".")[1]]
    getattr(table, f"to_{kind}")(file, index=False)
    return table


def problem(*assignments, tuning=0.0, **data):
    table = {"data": {"source": "table", "path": "t.csv", "label": "y", "group": "sex"} | data}
    return build_problem(load_table(table, parse_overrides(assignments)), tuning)


def features(built):
    return [each["name"] for each in built.preprocessing["columns"]]


@pytest.mark.parametrize(
    ("data", "assignments", "tuning"),
    [
        ({"client": "site", "validation_fraction": 0.3}, [], 0),
        ({"client": "site"}, [], 0.3),
        ({"test_path": "u.csv", "validation_path": "v.csv"}, ["partition.clients=4"], 0),
        ({"test_fraction": 0}, [], 0),
    ],
)
def test_each_row_keeps_its_group_through_every_split(data, assignments, tuning):
    table = pd.concat(
        [people(f"{name}.csv", x=np.arange(ROWS) + k / 4) for k, name in enumerate("tuv", 1)]
    )
    expected = dict(zip(table.x, table.sex + " & " + table.band, strict=True))
    built = problem(*assignments, tuning=tuning, group=["sex", "band"], **data)
    fitted, seen = built.preprocessing["columns"][0], 0
    for split, rows in built.clients.data.items():
        x = rows.take(slice(None)).tensors[0][:, 0].numpy() * fitted["deviation"] + fitted["mean"]
        seen += len(x)
        assert built.clients.groups.labels(split).tolist() == [
            expected[round(4 * each) / 4] for each in x.tolist()
        ]
    assert seen >= 0.75 * ROWS


def test_without_a_client_column_the_table_is_one_client():
    people()
    assert len(problem().clients.names) == 1
    assert (problem().unit, problem("fair_to=clients").unit) == ("group", "client")


@pytest.mark.parametrize("file", ["t.csv", "t.xlsx", "t.parquet"])
def test_names_stay_as_written(file):
    people(file, sex=["007", "1.0", "NA", None, "7", "n.k."] * 10)
    built = problem("preference.007=2", "preference.1.0=3", path=file, missing="n.k.")
    assert built.objectives.names == ["(blank)", "007", "1.0", "7", "NA"]
    assert built.preference == {"007": 2, "1.0": 3}
    assert "name no group" in built.notes[-1]


def test_two_spellings_of_a_number_draw_a_warning():
    people(sex=["1", "1.0"] * 30)
    with pytest.warns(UserWarning, match='kept apart: "1".*"1.0"'):
        problem()


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({}, ["x", "band", "site"]),
        ({"group_as_feature": True}, ["x", "sex", "band", "site"]),
        ({"features": ["SEX", "x"]}, ["SEX", "x"]),
        ({"group": ["site", "sex"], "client": "Site", "ignore": "sex"}, ["x", "band"]),
        ({"group": ["Y", "sex"], "group_as_feature": True, "ignore": "sex"}, ["x", "band", "site"]),
    ],
)
def test_a_group_column_is_a_feature_only_on_request(data, expected):
    people()
    assert features(problem(**data)) == expected


def test_no_random_split_takes_the_last_row_of_a_group():
    people(sex=[*"abcdefghij", *["rest"] * 50])
    built = problem(test_fraction=0.7, validation_fraction=0.7)
    assert built.objectives.names == [*"abcdefghij", "rest"]
    assert sum(rows.sizes.sum() for rows in built.clients.data.values()) == ROWS


def test_a_group_in_the_test_file_alone_is_reported(monkeypatch):
    monkeypatch.setattr("fedepo.report.run_report.write_run_report", lambda *_, **__: None)
    people()
    test = people("u.csv", sex=["f", "m", "x"] * 20)
    built = problem(test_path="u.csv")
    assert 'no training row belongs to "x"' in built.notes[-1]
    result = fedepo.run(built, "run", overrides={"engine.backend": "local", "rounds": 5})
    chances = fedepo.load("run").probabilities(test.drop(columns="sex"))
    assert {each.name: each.test_loss for each in result.groups} == approx(
        {name: log_loss(test.y[test.sex == name], chances[test.sex == name]) for name in "fmx"},
        rel=1e-5,
    )


def test_a_continuous_column_draws_a_hint_and_then_a_refusal():
    people()
    with pytest.warns(UserWarning, match='60 groups. Column "x" looks continuous'):
        problem(group="x")
    people(sex=[f"p{k}" for k in range(ROWS)])
    with pytest.warns(UserWarning, match="a row or two"), pytest.raises(InputError, match="keeps"):
        problem(validation_fraction=0.2)
    people(rows=10_001)
    with pytest.raises(InputError, match=r"10,001 groups, but the limit is 10,000.*bands"):
        problem(group="x")


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["data.group=sx"], 'no column "sx" (data.group). Did you mean "sex"?'),
        (["data.group=[]"], "data.group should name one column or more"),
        (['data.group=["sex", "Sex"]'], "each only once"),
        (["data.group=", "data.group_as_feature=true"], "needs data.group"),
        (["data.features=x", "data.group_as_feature=true"], "exclude each other"),
        (["data.path=absent.csv", "fair_to=group"], "fair_to should be 'groups' or 'clients'"),
        (["data.path=absent.csv", "data.group=", "fair_to=groups"], "data.group is not set"),
        (["preference.a=2"], 'preference: no group "a"'),
    ],
)
def test_mistakes_are_named(assignments, message):
    people()
    with pytest.raises(InputError, match=re.escape(message)):
        problem(*assignments)
