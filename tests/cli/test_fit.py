import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_percentage_error, root_mean_squared_error

import fedepo

VISITS = Path(__file__).parents[1] / "runs/format-1-more/tables/visits.csv"
FIT = ("fit", VISITS, "--label", "outcome", "--client", "clinic")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def houses(file, seed=0):
    area, noise = np.random.default_rng(seed).standard_normal((2, 90))
    price = 5e6 + 2e4 * area + 1e3 * noise
    table = pd.DataFrame({"town": list("abc") * 30, "area": area, "price": price})
    table.to_csv(file, index=False)
    return table


@pytest.mark.filterwarnings("ignore:missing")
def test_fit_leads_with_the_verdict_and_ends_with_how_to_predict(cli):
    done = cli(*FIT, "--set", 'metrics=["auc", "f1", "balanced-accuracy"]')
    assert done.exit_code == 0
    told = summary("runs/visits")["generalization"]
    verdict, choice, rest = done.stdout.split("\n\n", 2)
    assert (verdict, choice) == (told["verdict"], told["choice"])
    assert verdict not in rest and choice not in rest
    table = rest.partition("Converged")[0]
    assert max(map(len, table.splitlines())) <= 80 and "…" not in table
    assert {"auc", "f1", "accuracy"} <= set(table.split())
    assert "final fit" in done.stderr

    advice = done.stdout.splitlines()[-1].removeprefix("To predict: fedepo ")
    cli(*(VISITS if word == "NEW.csv" else word for word in shlex.split(advice)))
    assert len(pd.read_csv("predictions.csv")) == 36


@pytest.mark.parametrize("label", ["outcome", "days"])
def test_the_stored_scenario_repeats_the_fit_and_both_commands_resume_it(cli, label):
    fit = ("fit", VISITS, "--label", label)
    assert "all rows are one client" in cli(*fit).stderr
    first = summary("runs/visits")["clients"]
    assert len(first) == 1
    cli("run", "runs/visits/scenario.toml", "--out", "again")
    assert summary("again")["clients"] == first
    for command in (fit, ("run", "runs/visits/scenario.toml")):
        assert "Saved in runs/visits." in cli(*command, "--resume").stdout
        assert summary("runs/visits")["clients"] == first


@pytest.mark.parametrize("tables", [["towns"], ["towns/east.csv", "towns/west.csv"]])
def test_each_file_is_a_client(cli, tables):
    Path("towns").mkdir()
    houses("towns/east.csv"), houses("towns/west.csv", 1)
    cli("fit", *tables, "--label", "price")
    assert [client["name"] for client in summary("runs/towns")["clients"]] == ["east", "west"]


def test_a_label_far_from_zero_gets_ridge_regression_with_a_free_intercept(cli):
    train, test = houses("houses.csv"), houses("test.csv", 1)
    Path("mine.py").write_text(
        "import fedepo, sklearn.metrics as m\n"
        "mape = fedepo.Metric('mape', m.mean_absolute_percentage_error, False)"
    )
    settings = ["model.l2=0.5", "data.ignore=town", 'metrics=["rmse", "mine.py:mape"]']
    cli("fit", "houses.csv", "--label=price", "--test=test.csv", *(f"--set={s}" for s in settings))
    found = pd.read_csv(io.StringIO(cli("predict", "runs/houses", "test.csv").stdout)).prediction

    scale = train.area.std(ddof=0)
    ridge = Ridge(alpha=len(train) * 0.5 / 2).fit(train[["area"]] / scale, train.price)
    assert list(found) == approx(ridge.predict(test[["area"]] / scale), abs=5)
    error = root_mean_squared_error(test.price, found)
    share = mean_absolute_percentage_error(test.price, found)
    figures = summary("runs/houses")["clients"][0]["metrics"]["test"]
    assert figures == approx({"loss": error**2, "rmse": error, "mape": share})


def test_a_network_predicts_a_label_far_from_zero(cli):
    prices = houses("houses.csv").price
    settings = ["--set=model.hidden=8", "--set=model.l2=0.01", "--set=rounds=40"]
    cli("fit", "houses.csv", "--label=price", "--model=mlp", *settings)
    found = fedepo.load("runs/houses").predict("houses.csv")
    assert root_mean_squared_error(prices, found) < prices.std() / 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--label=outcom"], r'"outcom" \(--label\). Did you mean "outcome"'),
        (["--label=days", "--client=days"], '--client names "days", which is already in --label'),
        (["--label=days", "--test=data.path.csv"], r"^--test: found no file .*/data\.path\.csv"),
        (["--label=days", "--model=logistic"], "--model linear or --set data.task=regression"),
        (["--label=smoker", "--set=data.task=regression"], "--set data.task=classification"),
        (["--label=days", "--set=data.source=digits"], "fit reads tables"),
    ],
)
def test_errors_speak_of_flags_and_leave_no_folder(cli, arguments, message):
    with pytest.raises(fedepo.InputError, match=message):
        cli("fit", VISITS, *arguments)
    assert not Path("runs").exists()


def test_run_shows_the_validation_rows_when_there_are_no_test_rows(cli):
    settings = ["engine.backend=local", "rounds=2", "data.test_fraction=0"]
    settings += ["data.validation_fraction=0.25", "data.rows=20", "data.clients=2"]
    done = cli("run", "synthetic", "--out=run", *(f"--set={each}" for each in settings))
    assert "validation accuracy" in done.stdout
    assert summary("run")["data"]["validation_sizes"] == [5, 5]


def test_groups_are_stored_with_the_fit_and_are_not_needed_to_predict(cli):
    table = houses("houses.csv").assign(code=["007", "1.0"] * 45)
    table.to_csv("houses.csv", index=False, header=False)
    table[["area"]].to_csv("new.csv", index=False, header=False)
    fit = ("fit", "houses.csv", "--label", "price", "--group", "code", "--group", "town")
    fit += ("--set", f"data.header={list(table)}", "--set", "preference.1.0 & a=2")
    done = cli(*fit)
    assert done.exit_code == 0 and "one client" not in done.stderr
    assert cli(*fit, "--resume").exit_code == 0
    again = fedepo.run("runs/houses/scenario.toml")
    assert {each.name: each.preference for each in again.groups} == {
        f"{code} & {town}": 1 for code in ("007", "1.0") for town in "abc"
    } | {"1.0 & a": 2}
    predicted = pd.read_csv(io.StringIO(cli("predict", "runs/houses", "new.csv").stdout))
    assert predicted["prediction"].to_numpy() == approx(table["price"].to_numpy(), abs=5e3)
    with pytest.raises(fedepo.InputError, match=r'"cod" \(--group\)'):
        cli(*fit, "--group", "cod")
