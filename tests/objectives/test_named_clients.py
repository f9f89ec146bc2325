"""What is labelled is matched by its labels."""

import numpy as np
import pandas as pd
import pytest

import fedepo
from fedepo.objectives.named_clients import by_name, held_out_by_name
from fedepo.objectives.neural.batches.loading import rows_from
from fedepo.objectives.neural.batches.samples import Reader
from fedepo.objectives.preference import preference_weights


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (pd.Series({20: 2, 10: 1}), ["10", "20"]),
        (pd.Series({0: 2, 1: 1}), ["1", "0"]),
        (pd.Series({1: 2, 0: 1}), ["client-0", "client-1"]),
        (pd.Series([1, 2]), ["1", "2"]),
        (pd.Series({7: 1, 5: 2}), ["a", "b"]),
    ],
)
def test_a_series_of_preferences_or_of_test_sets(given, names):
    assert preference_weights(given, names).tolist() == [1, 2]
    assert held_out_by_name(given, "test", names) == dict(zip(names, [1, 2], strict=True))


@pytest.mark.parametrize(
    ("given", "message"),
    [(pd.Series({20: 2, 30: 1}), 'no client "30"'), (pd.Series([1, 2], ["10", "10"]), "two names")],
)
def test_labels_that_do_not_fit_are_refused(given, message):
    with pytest.raises(fedepo.InputError, match=message):
        preference_weights(given, ["10", "20"])


def test_a_series_of_clients_names_them():
    assert by_name(pd.Series({7: "x", 5: "y"})) == {"7": "x", "5": "y"}
    assert by_name(pd.Series(["x"])) == {"client-0": "x"}


def targets_for(x_index, y_index):
    pair = pd.DataFrame({"u": np.ones(3)}, x_index), pd.Series([0, 1, 2], y_index)
    return rows_from({"train": {"a": pair}}, Reader("float32"))["train"].targets().tolist()


@pytest.mark.filterwarnings("error")
def test_rows_are_matched_by_their_index():
    assert targets_for([7, 8, 9], [9, 7, 8]) == [1, 2, 0]
    assert targets_for([7, 9, 8], [0, 1, 2]) == [0, 1, 2]


@pytest.mark.parametrize("indexes", [([2, 0, 1], [0, 1, 2]), ([5, 5, 6], [6, 5, 5])])
def test_an_index_that_may_mean_nothing_is_pointed_out(indexes):
    with pytest.warns(UserWarning, match='client "a".* matched by position'):
        assert targets_for(*indexes) == [0, 1, 2]
