import json

import pytest

from fedepo import InputError
from fedepo.data.leaf import Leaf
from tests.data.samples import read, save


def leaf(**users):
    data = {name: {"x": x, "y": y} for name, (x, y) in users.items()}
    sizes = [len(y) for _, y in users.values()]
    return json.dumps({"users": list(users), "num_samples": sizes, "user_data": data})


GOOD = leaf(b=([[1, 2], [3, 4]], [10.0, 2.0]), a=([[5, 6]], [2]))


@pytest.mark.parametrize("content", [GOOD, GOOD.encode("utf-16"), GOOD.replace("[2]", '["2.0"]')])
def test_users_become_clients(tmp_path, content):
    data = read(Leaf(path=save(tmp_path / "d.json", content), test_fraction=0.0))
    assert (data.names, data.classes) == (["b", "a"], ["2", "10"])
    assert data.train.x.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert (data.train.y.tolist(), data.train.offsets.tolist()) == ([1, 0, 0], [0, 2, 3])


def test_the_repositories_train_and_test_folders(tmp_path):
    save(tmp_path / "train" / "0.json", GOOD)
    save(tmp_path / "train" / "1.json", leaf(c=([[7, 8]], [2]), idle=([], [])))
    save(tmp_path / "test" / "0.json", leaf(c=([[9, 9]], [10]), b=([[0, 0]], [2]), a=([], [])))
    data = read(Leaf(path=tmp_path, shape=(1, 1, 2)))
    assert data.names == ["b", "a", "c"]
    assert data.test.x.tolist() == [[[[0, 0]]], [[[9, 9]]]]
    assert data.test.offsets.tolist() == [0, 1, 1, 2]
    assert 'no training sample: 1 ("idle")' in data.notes[0]


def test_a_test_file_is_not_trained_on_by_accident(tmp_path):
    for name in ("mytrain.json", "mytest.json"):
        save(tmp_path / name, GOOD)
    with pytest.raises(InputError, match=r"mytest\.json, which would be trained on"):
        read(Leaf(path=tmp_path))


def test_text_labels_and_regression(tmp_path):
    file = save(tmp_path / "d.json", leaf(a=([1, 2], ["yes", "no"])))
    data = read(Leaf(path=file, test_fraction=0.0))
    assert (data.classes, data.train.y.tolist()) == (["no", "yes"], [1, 0])
    data = read(Leaf(path=save(file, GOOD), task="regression", test_fraction=0.0))
    assert (data.classes, data.train.y.tolist()) == (None, [10, 2, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GOOD[:-5], "line 1, column .* not valid JSON"),
        ("[1]", "not in LEAF's format"),
        (GOOD.replace('"a"]', '"c"]'), 'differ in "c", "a"'),
        (GOOD.replace('"a":', '"b":'), '"b" is there twice'),
        (leaf(a=([[1]], [0, 1])), 'user "a": .* same length'),
        (leaf(a=([[1], [1, 2]], [0, 1])), "as many as the others"),
        (leaf(a=(["to be"], ["o"])), "Turn text"),
        (leaf(a=([[1], [None]], [0, 1])), "sample 2 holds null"),
        (leaf(a=([[1]], [[0, 1]])), "one label"),
        (leaf(a=([[1]], [0]), b=([[1, 2]], [1])), r'user "b": a sample has shape \(2,\)'),
        (leaf(a=([[1]], [0]), b=([[1]], ["one"])), 'user "b": "y" holds text'),
        (leaf(), "holds no sample"),
    ],
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(Leaf(path=save(tmp_path / "d.json", content)))
