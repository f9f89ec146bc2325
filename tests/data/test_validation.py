import json

import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.leaf import Leaf
from fedepo.data.partitions import IID
from fedepo.data.tables.source import Table
from tests.data.samples import read, save


def table(file, numbers):
    """The label is the feature, which tells the rows apart after encoding."""
    return str(save(file, "x,y\n" + "\n".join(f"{n + 0.5},{n}" for n in numbers)))


def source(path, **settings):
    return Table(path=path, label="y", task="regression", **settings)


@pytest.mark.parametrize("own_test", [False, True])
def test_validation_rows_change_neither_the_other_rows_nor_their_encoding(tmp_path, own_test):
    path, extra = table(tmp_path / "a.csv", range(30)), table(tmp_path / "v.csv", range(90, 99))
    test = {"test_path": table(tmp_path / "t.csv", range(40, 50))} if own_test else {}
    before = read(source(path, **test), IID(3))
    after = read(source(path, validation_path=extra, **test), IID(3))
    for split in ("train", "test"):
        assert all(map(np.array_equal, before.splits[split], after.splits[split]))
    assert len(after.test.y) == (10 if own_test else 6)
    assert sorted(after.splits["validation"].y) == list(range(90, 99))
    tuned = read(source(path, validation_path=extra, **test), IID(3), tuning=0.5)
    assert np.array_equal(tuned.splits["validation"].y, after.splits["validation"].y)


def test_a_validation_file_goes_to_the_client_of_its_name(tmp_path):
    paths = [table(tmp_path / f"{name}_train.csv", range(5)) for name in ("north", "south")]
    data = read(source(paths, validation_path=table(tmp_path / "south_val.csv", [7, 8])))
    assert list(data.names) == ["north", "south"]
    assert data.splits["validation"].offsets.tolist() == [0, 0, 2]


def test_leaf_has_validation_files(tmp_path):
    def users(name, y):
        content = {"users": ["u"], "user_data": {"u": {"x": y, "y": y}}}
        return str(save(tmp_path / name, json.dumps(content)))

    files = {"path": [0.5, 1.5], "test_path": [2.5], "validation_path": [3.5]}
    data = read(Leaf(**{key: users(f"{k}.json", y) for k, (key, y) in enumerate(files.items())}))
    found = {split: rows.y.tolist() for split, rows in data.splits.items()}
    assert found == {"train": [0.5, 1.5], "test": [2.5], "validation": [3.5]}


def test_what_gives_no_sound_validation_rows_is_refused(tmp_path):
    path, other = (table(tmp_path / name, range(5)) for name in ("a.csv", "b.csv"))
    unlabelled = str(save(tmp_path / "c.csv", "x,y\n1,\n2,"))
    for settings, message in [
        ({"validation_path": path}, "both data.path and data.validation_path"),
        ({"validation_path": other, "test_path": other}, "both data.test_path and data.valid"),
        ({"validation_path": other, "validation_fraction": 0.2}, "exclude each other"),
        ({"validation_path": unlabelled}, "has no row with a label"),
        ({"validation_fraction": 0.01}, "leaves no validation row"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source(path, **settings), IID(1))
