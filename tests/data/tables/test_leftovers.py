"""What a spreadsheet leaves among its data must not pass for data."""

import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.tables.source import Table

ROWS = "site,x,y\nA,1,yes\nA,2,no\nB,4,yes\n"


def read(tmp_path, text, **settings):
    file = tmp_path / "sheet.csv"
    file.write_text(text)
    table = Table(path=str(file), label="y", client="site", **settings)
    return table.read(np.random.default_rng(0))


def test_totals_above_footnotes_are_refused(tmp_path):
    with pytest.raises(InputError, match='line 5, column "site": "Total" marks a row of totals'):
        read(tmp_path, ROWS + "Total,7,2\n,,\nSource: a survey,,\nRevised in May,,\n")


def test_subtotals_draw_a_warning_whose_advice_works(tmp_path):
    text = ROWS + "Subtotal,7,yes\nB,5,no\n"
    with pytest.warns(UserWarning, match='"Subtotal", which is taken for a client'):
        read(tmp_path, text)
    assert read(tmp_path, text, missing=("Subtotal",)).clients == ["A", "B"]


def test_a_formula_error_is_not_silently_a_class(tmp_path):
    with pytest.warns(UserWarning, match='column "y" has the formula error "#REF!"'):
        read(tmp_path, ROWS + "B,5,#REF!\n")
