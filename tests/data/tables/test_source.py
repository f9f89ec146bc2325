import bz2

import pytest

from fedepo import InputError
from fedepo.data.tables.source import Table
from tests.data.samples import CLEAN, assert_is_the_sample, read, read_table, save, zipped

MARY = 'âge,income,ward,outcome\n40,3000.5,"heart, east",1\n20,1000.5,,0\n'
ZURICH = "Outcome;Ward;Income;Âge\n0;café;1000,5;20\n1;café;;40\n0;heart, east;3000,5;\n"


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "sites [2024]"
    save(folder / "St. Mary's.csv", MARY)
    save(folder / "Zürich.CSV", ZURICH.encode("cp1252"))
    for litter in ("._Zürich.csv", "~$Zürich.xlsx", "README.md"):
        save(folder / litter, b"\0")
    return folder


def test_one_file_per_client_from_a_folder_a_glob_or_a_list(folder):
    for path in (folder, folder / "*.[cC]*", [folder / "St. Mary's.csv", folder / "Z*"]):
        assert_is_the_sample(read_table(path, client=None))


def test_packed_files_are_clients_too_but_not_beside_their_content(folder):
    (folder / "St. Mary's.csv").unlink()
    save(folder / "St. Mary's.csv.bz2", bz2.compress(MARY.encode()))
    save(folder / "Zürich.CSV.zip", zipped({"Zürich.CSV": ZURICH}))
    assert_is_the_sample(read_table(folder, client=None))


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    save(tmp_path / "St. Mary's" / "train.csv", MARY)
    save(tmp_path / "Zürich" / "train.csv", ZURICH)
    save(tmp_path / "Zürich" / "test.csv", MARY)
    data = read_table(tmp_path / "*/train.csv", client=None, test_path=tmp_path / "*/test.csv")
    assert_is_the_sample(data)
    assert data.test.offsets.tolist() == [0, 0, 2]


def test_test_files_find_their_clients(folder, tmp_path):
    data = read_table(folder, client=None, test_path=save(tmp_path / "Zürich_test.csv", MARY))
    assert data.test.offsets.tolist() == [0, 0, 2]
    with pytest.raises(InputError, match=r"Bern\.csv belongs to none of the clients"):
        read_table(folder, client=None, test_path=save(tmp_path / "Bern.csv", MARY))
    with pytest.raises(InputError, match=r"in both data\.path and data\.test_path"):
        read_table(folder, client=None, test_path=folder / "Zürich.CSV")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "âge,incme,ward,outcome\n1,2,a,0\n",
            r'^w.csv: no column "income" .* Did you mean "incme"',
        ),
        ("âge,income,ward,bed,outcome\n1,2,a,3,0\n", '^w.csv has a column "bed"'),
        ("âge,income,ward,outcome\nold,2,a,0\n", '^w.csv, line 2, column "âge"'),
    ],
)
def test_a_file_that_differs_from_the_others_is_named(folder, content, message):
    save(folder / "w.csv", content)
    with pytest.raises(InputError, match=message):
        read_table(folder, client=None)


def test_nothing_is_fitted_to_test_rows(tmp_path):
    test = save(tmp_path / "new.csv", "outcome,ward,income,âge,hospital\n1,lungs,,130,Zürich\n")
    data = read_table(save(tmp_path / "t.csv", CLEAN), test_path=test)
    assert_is_the_sample(data)
    assert data.test.x.tolist() == [[10, 0, 0, 0]]
    assert 'no training row has, encoded as all zeros: 1 (in "ward")' in data.notes[-1]


def test_a_class_or_client_of_the_test_file_alone_is_reported(tmp_path):
    train, top = save(tmp_path / "t.csv", CLEAN), CLEAN.splitlines()[0]
    with pytest.warns(UserWarning, match='only test rows have the class "2"'):
        read_table(train, test_path=save(tmp_path / "new.csv", f"{top}\nZürich,1,1,café,2"))
    with pytest.raises(InputError, match='client "Bern" has no training row'):
        read_table(train, test_path=save(tmp_path / "new.csv", f"{top}\nBern,1,1,café,1"))


def test_tuning_fits_neither_validation_nor_test_rows(tmp_path):
    rows = "".join(f"{'AB'[k % 2]},{k * k},{k * k}\n" for k in range(40))
    file = save(tmp_path / "t.csv", "hospital,x,outcome\n" + rows)
    source = Table(path=file, label="outcome", client="hospital", test_fraction=0.2)
    final, tuning = read(source), read(source, tuning=0.25)
    held_out = tuning.splits["validation"].y
    assert (len(tuning.train.y), len(held_out), len(tuning.test.y)) == (24, 8, 0)
    assert {*tuning.train.y, *held_out} == set(final.train.y)
    for data in (final, tuning):  # the label is a copy of the feature
        assert data.preprocessing["columns"][0]["mean"] == pytest.approx(data.train.y.mean())


def test_features_can_be_chosen_or_ignored(tmp_path):
    file = save(tmp_path / "t.csv", CLEAN)
    assert read_table(file, features=["Ward", "âge"]).train.x[0].tolist() == [0, 1, 1]
    assert read_table(file, ignore=["Ward", "âge"]).train.x[0].tolist() == [1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"features": ["ward", "Outcome"]}, "already in data.label"),
        ({"features": "wart"}, r'\(data.features\). Did you mean "ward"'),
        ({"ignore": "wart"}, r'\(data.ignore\). Did you mean "ward"'),
        ({"categorical": "wart"}, r'\(data.categorical\). Did you mean "ward"'),
        ({"features": []}, "no column is left"),
        ({"encoding": "klingon"}, "unknown name"),
        ({"test_path": "nowhere/t.csv"}, "data.test_path: found no file"),
    ],
)
def test_bad_settings(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        read_table(save(tmp_path / "t.csv", CLEAN), **settings)
