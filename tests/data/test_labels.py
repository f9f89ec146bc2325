import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.labels import quantities
from tests.data.samples import read_table, save


def labelled(file, labels):
    rows = "".join(f'A,{k % 3},"{label}"\n' for k, label in enumerate(labels))
    return save(file, "hospital,x,outcome\n" + rows)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("slip", ["yes.", "yes..", "yes ;", "yes,", "'yes'", ";yes", "yes。"])
def test_stray_punctuation_makes_no_class(tmp_path, slip):
    data = read_table(labelled(tmp_path / "t.csv", ["yes", "no", slip, ""]))
    assert (data.classes, data.train.y.tolist()) == (["no", "yes"], [1, 0, 1])
    assert f'"{slip}" read as "yes"' in data.notes[0]


@pytest.mark.filterwarnings("error")
def test_the_files_of_a_split_may_punctuate_differently(tmp_path):
    data = read_table(
        labelled(tmp_path / "train.csv", ["<=50K", ">50K"]),
        test_path=labelled(tmp_path / "test.csv", [">50K.", "<=50K."]),
        validation_path=labelled(tmp_path / "dev.csv", [">50K;"]),
    )
    assert data.classes == ["<=50K", ">50K"]
    assert [split.y.tolist() for split in data.splits.values()] == [[0, 1], [1], [1, 0]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "labels",
    [
        ["A", "A+", "A-", "A*", "A'"],
        ["C", "C++", "C#", ".NET", "NET"],
        ["-1", "1", ".1", "1.1", "11"],
        [".", ",", "...", "Inc."],
    ],
)
def test_signs_with_a_meaning_are_kept(tmp_path, labels):
    data = read_table(labelled(tmp_path / "t.csv", labels), categorical="outcome")
    assert sorted(data.classes) == sorted(labels)


@pytest.mark.parametrize(("slip", "settings"), [("yes?", {}), ("yes.", {"merge_labels": False})])
def test_labels_that_stay_apart_draw_a_warning(tmp_path, slip, settings):
    with pytest.warns(UserWarning, match="kept apart"):
        data = read_table(labelled(tmp_path / "t.csv", ["yes", slip]), **settings)
    assert data.classes == ["yes", slip]


@pytest.mark.parametrize("labels", [range(21)[1:], [2019, 2020, 2021], [0, 1, 2, 7]])
def test_amounts_that_are_taken_for_classes_draw_a_warning(tmp_path, labels):
    with pytest.warns(UserWarning, match='data.task = "regression"'):
        read_table(labelled(tmp_path / "t.csv", labels))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "settings", "advice"),
    [
        ([-1, 1], {}, None),
        (range(10), {}, "regression"),
        (range(26), {}, "classification"),
        (range(3, 20), {"task": "classification"}, None),
    ],
)
def test_numbered_classes_draw_at_most_a_note(tmp_path, labels, settings, advice):
    notes = "".join(read_table(labelled(tmp_path / "t.csv", labels), **settings).notes)
    assert f'set data.task = "{advice}"' in notes if advice else "set" not in notes


@pytest.mark.filterwarnings("error")
def test_labels_beyond_float32_are_reported():
    quantities(np.array([1e5, 1e5 + 2]), "float32")
    with pytest.warns(UserWarning, match="float64"):
        quantities(np.array([1e8, 1e8 + 2]), "float32")  # both round to 1e8
    with pytest.raises(InputError, match="too large for float32"):
        quantities(np.array([1, 1e20]), "float32")
