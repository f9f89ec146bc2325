"""A table that is read in parts equals the same table read in one process."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fedepo
from fedepo.errors import ClientError, NotOnActorsError
from fedepo.runs.build import build_problem, open_problem
from fedepo.runs.loading import load_table
from tests.parts import Apart

SIZES = {"a": 60, "b": 25, "c": 3, "d": 40}


def site(name, rows, seed=0):
    """No site has every category, class or group, and some columns mislead at some sites."""
    rng, k = np.random.default_rng([ord(name), seed]), ord(name) - ord("a")
    age = rng.normal(50 + 10 * k, 10, rows).round(1)
    return pd.DataFrame({
        "age": np.where(rng.random(rows) < 0.1, np.nan, age),
        "ward": rng.choice([f"ward {k}", "ward 10", ""], rows),
        "room": rng.choice(["1", "2"] if name == "c" else ["east", "west", "3"], rows),
        "dose": np.nan if name == "b" else rng.random(rows),
        "beds": 100 + k,
        "share": [f"{value}%" for value in rng.integers(0, 100, rows)],
        "note": [f"text {name} {seed} {row}" for row in range(rows)],
        "sex": [f"rare {row}" if row < 6 else rng.choice(["f", "m", ""]) for row in range(rows)],
        "cost": 1000 + age + rng.normal(size=rows),
        "grade": rng.integers(0, 2, rows) + (k == 3),
        "outcome": rng.choice(["yes.", "?", "no"] if name == "b" else ["yes", "no"], rows),
    })  # fmt: skip


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, names in {"train": "abcd", "test": "bd", "validation": "a"}.items():
        (tmp_path / folder).mkdir()
        for name in names:
            frame = site(name, SIZES[name], len(folder))
            frame = frame[frame.columns[::-1]] if name == "d" else frame
            title = "Visits\n" if name in "bc" else ""
            (tmp_path / folder / f"{name}.csv").write_text(title + frame.to_csv(index=False))
    return tmp_path / "train"


def scenario(**data):
    data = {"source": "table", "path": "train", "label": "outcome"} | data
    return load_table({"dtype": "float64", "data": data}, {})


def in_parts(described):
    with open_problem(described, None) as problem:
        return problem


def with_warnings(load, described):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return load(described), {str(each.message) for each in caught}


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize(
    "data",
    [
        {},
        {"label": "cost", "validation_fraction": 0.3},
        {"label": "grade", "group": "sex", "test_fraction": 0.7},
        {"group": ["sex", "ward"], "test_path": "test", "validation_path": "validation"},
        {"features": ["room", "age"], "categorical": "age", "test_fraction": 0},
    ],
    ids=str,
)
def test_parts_hold_what_one_process_would_have_sent_them(sites, monkeypatch, data, count):
    central, expected = with_warnings(build_problem, scenario(**data))
    parts = Apart(count, monkeypatch)
    problem, warned = with_warnings(in_parts, scenario(**data))
    parts.assert_holds(problem, central)
    assert warned == expected
    assert problem.clients.center == approx(central.clients.center, rel=1e-14)
    columns = zip(problem.preprocessing["columns"], central.preprocessing["columns"], strict=True)
    for column, wanted in columns:
        rounded = {key: approx(wanted[key], rel=1e-13) for key in {"mean", "deviation"} & {*wanted}}
        assert column == wanted | rounded


@pytest.mark.filterwarnings("ignore")
def test_the_standardisation_is_that_of_pandas_and_no_bit_depends_on_the_parts(sites, monkeypatch):
    found = []
    for count in (1, 3):
        Apart(count, monkeypatch)
        found.append(in_parts(scenario(label="cost", test_fraction=0, features=["age", "ward"])))
    rows = pd.concat(site(name, size, len("train")) for name, size in SIZES.items())
    age, ward = found[0].preprocessing["columns"]
    assert (age["mean"], age["deviation"]) == approx((rows.age.mean(), rows.age.std(ddof=0)))
    assert ward["categories"] == sorted({*rows.ward} - {""}, key=lambda name: int(name[5:]))
    assert found[0].preprocessing == found[1].preprocessing
    assert found[0].fingerprint() == found[1].fingerprint()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: rows.assign(age="old"), 'd.csv, line 2, column "age": "old" is not a number'),
        (lambda rows: rows.assign(share=5), 'd.csv, line 2, column "share": "5" is among values'),
        (lambda rows: rows.assign(extra=1), 'd.csv has a column "extra" that a.csv lacks'),
        (lambda rows: rows.drop(columns="beds"), 'd.csv: no column "beds" .a feature, since a.csv'),
    ],
)
def test_a_file_that_is_only_wrong_beside_the_others_is_named(sites, monkeypatch, change, words):
    change(site("d", 5)).to_csv(sites / "d.csv", index=False)
    Apart(4, monkeypatch)
    with pytest.raises(fedepo.InputError, match=words):
        in_parts(scenario())


@pytest.mark.parametrize(
    ("rows", "step", "warns"), [(10, 10, True), (30, 0, False), (9000, 9000, True)]
)
def test_a_row_number_is_one_that_runs_through_all_files(tmp_path, monkeypatch, rows, step, warns):
    for k in range(3):
        table = pd.DataFrame({"n": np.arange(rows) + k * step, "outcome": np.arange(rows) % 2})
        table.to_csv(tmp_path / f"{k}.csv", index=False)
    Apart(3, monkeypatch)
    _, warned = with_warnings(in_parts, scenario(path=str(tmp_path)))
    assert any('"n" looks like an identifier' in text for text in warned) == warns


def test_many_distinct_values_are_counted_from_a_sketch(tmp_path, monkeypatch):
    for name in "ab":
        values = np.random.default_rng(ord(name)).random((2, 20_000))
        rows = pd.DataFrame({"id": [f"{name}x{k}y" for k in range(20_000)], "x": values[0]})
        rows.assign(outcome=values[1]).to_csv(tmp_path / f"{name}.csv", index=False)
    Apart(2, monkeypatch)
    with pytest.warns(UserWarning, match='"id" looks like an identifier.*left out'):
        [note] = in_parts(scenario(path=str(tmp_path))).notes
    count = note.removeprefix("the label has about ").split()[0]
    assert int(count.replace(",", "")) == approx(40_000, rel=0.03)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("new", "words"), [("west", 'client "d" .* its training data'), ("w", "d.csv has changed")]
)
def test_a_replacement_refuses_a_file_that_has_changed(sites, monkeypatch, new, words):
    Apart(2, monkeypatch)
    recipe = in_parts(scenario()).clients.recipe.of(["b", "d"])
    assert recipe.replay().state.clients.names == ["b", "d"]
    (sites / "d.csv").write_text((sites / "d.csv").read_text().replace("east", new))
    with pytest.raises(ClientError, match=words):
        recipe.replay()


def test_what_parts_cannot_read_is_left_to_the_driver(sites, monkeypatch):
    site("d", 5).assign(outcome="").to_csv(sites / "d.csv", index=False)
    parts = Apart(2, monkeypatch)
    with pytest.raises(NotOnActorsError, match='client "d" is left out'):
        in_parts(scenario())
    load = parts.load
    parts.load = lambda *arguments: (sites / "b.csv").unlink() or load(*arguments)
    with pytest.raises(NotOnActorsError, match=r"a node lacks .*b\.csv"):
        in_parts(scenario())


def test_the_key_needs_one_file_per_client_and_can_be_turned_off(sites):
    with pytest.raises(fedepo.InputError, match="read_on_actors needs one file per client"):
        in_parts(scenario(client="ward", read_on_actors=True))
    assert in_parts(scenario(features="age", read_on_actors=False)).clients.table()
