import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.limits import LIMITS
from tests.data.samples import CLEAN, column_file, read_table, save


def numbers_of(data, position=0):
    fitted = data.preprocessing["columns"][position]
    return data.train.x[:, position] * fitted["deviation"] + fitted["mean"]


@pytest.mark.parametrize(
    ("cells", "delimiter", "settings", "expected"),
    [
        (["1.234", "2.5"], ";", {}, [1.234, 2.5]),
        (["1.234", "2,5"], ";", {}, [1234, 2.5]),
        (["1,234", "0,125"], ";", {}, [1.234, 0.125]),
        (["1,234", "2,000,000"], ",", {}, [1234, 2e6]),
        (["1.234", "2.345"], ",", {}, [1.234, 2.345]),
        (["1,234", "12"], ",", {"decimal": "."}, [1234, 12]),
        (["1,234", "12"], ",", {"decimal": ","}, [1.234, 12]),
        (["+1e3", "−.5", "7.", "1'000"], ",", {}, [1000, -0.5, 7, 1000]),
        (["12%", "2.5 %"], ",", {}, [0.12, 0.025]),
        (["-1,5 €", "2 €"], ";", {}, [-1.5, 2]),
        (["1", "3", "-", "None"], ",", {}, [1, 3, 2, 2]),
        (["1", "3", "-999.0", "unknown"], ",", {"missing": [-999, "unknown"]}, [1, 3, 2, 2]),
        (["1", "3", "inf"], ",", {"missing": "inf"}, [1, 3, 2]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, delimiter, settings, expected):
    data = read_table(column_file(tmp_path, cells, delimiter), **settings)
    assert numbers_of(data) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["12", "1,234"], ",", 'line 3, column "x": "1,234" is ambiguous'),
        (["12", "1.234"], ";", 'line 3, column "x": "1.234" is ambiguous'),
        (["1.5", "2,5", "3.5"], ";", 'line 3, column "x": "2,5" is not a number with the decimal'),
        ([*range(3000), "high"], ",", 'line 3002, column "x": "high" is not a number'),
        ([*range(30), *["refused"] * 70], ",", 'line 32, column "x": "refused" is not a number'),
        ([f"{k} kg" for k in range(30)] * 2, ",", "line 2, .* without their unit"),
        (["1", "-inf"], ",", 'line 3, column "x": "-inf" is not a finite'),
        (["1", "1e999"], ",", "line 3, .* not a finite"),
        (["1", "1e300"], ",", "too large to standardise"),
        (["5%", "5"], ",", "line 3, .* one unit"),
        (["$5", "€5"], ",", "line 3, .* one unit"),
    ],
)
def test_doubtful_numbers_are_refused(tmp_path, cells, delimiter, message):
    with pytest.raises(InputError, match=message):
        read_table(column_file(tmp_path, cells, delimiter))


def test_another_column_settles_the_decimal_mark(tmp_path):
    file = save(tmp_path / "t.csv", "hospital;x;y;outcome\nA;1.234;0,5;0\nA;12;1,5;1\n")
    assert numbers_of(read_table(file)) == pytest.approx([1234, 12])


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (["None", "mild", "NA", "-"], {}, ["-", "mild", "None"]),
        (["NA", "EU"], {"not_missing": "NA"}, ["EU", "NA"]),
        (["TRUE", "true", "False"], {}, ["False", "True"]),
        (["10", "2", "2.0", "3+"], {"categorical": "X"}, ["2", "3+", "10"]),
    ],
)
def test_categories(tmp_path, cells, settings, expected):
    data = read_table(column_file(tmp_path, cells), **settings)
    assert data.preprocessing["columns"][0]["categories"] == expected


@pytest.mark.parametrize(
    ("name", "cells", "warning", "width"),
    [
        ("patient", [f"P-{k}" for k in range(40)], "identifier", 1),
        ("row", range(100, 140), "identifier", 2),
        ("PatientID", [7, 7, 93, 12], "identifier", 2),
        ("visitor", [f"P-{k // 2}" for k in range(60)], "30 categories", 31),
        ("day", ["2024-01-02", "2024-03-04 10:00:00"], "dates", 1),
        ("day", ["01/02/2024", "3.4.2024", "5 Jan 2024"], "dates", 1),
        ("zip", ["01234", "98765"], "leading zeros", 2),
        ("sex", ["male", "Male"], "only in case", 3),
        ("dose", ["1", "low", "high"], "mixes numbers and words", 4),
        ("blank", ["", "?"], "is empty", 2),
    ],
)
def test_a_suspect_column_draws_a_warning(tmp_path, name, cells, warning, width):
    rows = "".join(f"A,{cell},{k % 3},{k % 2}\n" for k, cell in enumerate(cells))
    with pytest.warns(UserWarning, match=f'column "{name}" .*{warning}'):
        data = read_table(save(tmp_path / "t.csv", f"hospital,{name},x,outcome\n{rows}"))
    assert data.train.x.shape[1] == width


@pytest.mark.parametrize(
    ("labels", "warning"),
    [(["True", "False", "1"], "mixes"), ([f"p{k}" for k in range(30)], "looks like an identifier")],
)
def test_a_suspect_label_draws_a_warning(tmp_path, labels, warning):
    rows = "".join(f"A,1,{label}\n" for label in labels)
    with pytest.warns(UserWarning, match=f'column "outcome" {warning}'):
        read_table(save(tmp_path / "t.csv", "hospital,x,outcome\n" + rows))


def test_a_constant_column_is_zero(tmp_path):
    assert np.std([0.1] * 3) > 0
    assert read_table(column_file(tmp_path, [0.1] * 3)).train.x.tolist() == [[0]] * 3


def test_dropped_rows_and_imputed_cells_are_counted(tmp_path):
    more = "Zürich,99,9,x,\nZürich,99,9,x,NA\n?,99,9,x,1\n"
    data = read_table(save(tmp_path / "t.csv", CLEAN + more))
    assert data.preprocessing["columns"][0] == {"name": "âge", "mean": 30, "deviation": 10}
    notes = "\n".join(data.notes)
    assert 'no label: 2 (the first is "" in t.csv, line 7' in notes
    assert 'no client: 1 (the first is "?" in t.csv, line 9' in notes
    assert 'training mean: 2 (in "âge", "income")' in notes
    assert 'imputed as all zeros: 1 (in "ward")' in notes


def test_na_among_codes_must_be_settled(tmp_path):
    file = save(tmp_path / "t.csv", "hospital,x,outcome\nEU,1,0\nNA,2,1\nAPAC,3,1\n")
    with pytest.raises(InputError, match='line 3, column "hospital": "NA" may be a name'):
        read_table(file)
    assert read_table(file, not_missing="NA").names == ["APAC", "EU", "NA"]
    assert read_table(file, missing="NA").names == ["APAC", "EU"]


def test_numbered_clients_keep_their_names(tmp_path):
    rows = "".join(
        f"{name},{k},{k % 2}\n" for k, name in enumerate(["10", "2", "2.0", "02", "2.10"])
    )
    data = read_table(save(tmp_path / "t.csv", "hospital,x,outcome\n" + rows))
    assert dict(zip(data.names, np.diff(data.train.offsets), strict=True)) == {
        "02": 1,
        "2": 2,
        "2.10": 1,
        "10": 1,
    }


@pytest.mark.parametrize(
    ("labels", "settings", "message"),
    [
        (["0", "1", "maybe"], {}, 'line 4, column "outcome": "maybe" is not a number'),
        (
            ["low", "high"],
            {"task": "regression"},
            'line 2, column "outcome": "low" is not a number',
        ),
        ([2**53, 2**53 + 1, 1], {}, "too long"),
        (["yes", "yes"], {}, "needs two classes"),
        (["", "?"], {}, "no row is left"),
        (np.arange(30) / 7, {"task": "classification"}, "cannot be classes"),
    ],
)
def test_bad_labels(tmp_path, labels, settings, message):
    rows = "".join(f"A,{k % 3},{label}\n" for k, label in enumerate(labels))
    with pytest.raises(InputError, match=message):
        read_table(save(tmp_path / "t.csv", "hospital,x,outcome\n" + rows), **settings)


@pytest.mark.parametrize(
    ("what", "count"),
    {
        "rows": 5,
        "columns": 5,
        "categories": 2,
        "classes": 2,
        "clients": 2,
        "input values": 20,
        "bytes": len(CLEAN.encode()),
    }.items(),
)
def test_each_limit_is_exact(tmp_path, monkeypatch, what, count):
    file = save(tmp_path / "t.csv", CLEAN)
    monkeypatch.setitem(LIMITS, what, count)
    read_table(file)
    monkeypatch.setitem(LIMITS, what, count - 1)
    with pytest.raises(InputError, match=f"{count} {what}, but the limit is {count - 1}"):
        read_table(file)


@pytest.mark.parametrize("slip", ["yes.", "ｙｅｓ"])
def test_a_name_that_is_nearly_another_draws_a_warning(tmp_path, slip):
    with pytest.warns(UserWarning, match=f'kept apart: "yes", "{slip}"'):
        read_table(column_file(tmp_path, ["yes", "no", "yes", slip]))
