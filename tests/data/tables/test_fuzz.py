"""A damaged file is read, or refused in words. FEDEPO_FUZZ sets how many are tried."""

import csv
import io
import os
import random
from contextlib import suppress

import numpy as np
import pytest

from fedepo import InputError
from fedepo.data.tables.annotated import annotated_csv
from fedepo.data.tables.new_rows import encode_rows, read_file
from tests.data.samples import CLEAN, HEADER, ROWS, read_table, save
from tests.data.tables.test_forms import FORMS, FRAME, workbook

SPLINTERS = [
    *"\"',;|\t \n\r.-%$\0\x0b\x1c\x85\u2028\ufeff\u00a0٣²",
    *("  ", '""', "---", "sep=", 'sep="\n', "1e999", "-1e308", "1e-320", "9" * 400, "0x1", "nan"),
    *("inf", "NA", "Total", "outcome", "hospital", "2024-01-01", "1,234", "1.234", "\n\n"),
]
SETTINGS = [
    *[{}] * 6,
    *({"header": HEADER}, {"decimal": ","}, {"task": "regression"}, {"test_fraction": 0.4}),
    *({"encoding": name} for name in ("utf-16", "shift-jis", "idna", "utf-7")),
    *({"categorical": ["outcome", "âge"]}, {"client": None}, {"features": "ward"}),
]


def damaged(content, rng):
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(rng.choice([1, 1, 2, 6])):
        start, other = (rng.randrange(len(content) + 1) for _ in range(2))
        length, new = rng.choice(
            [
                (1, rng.randbytes(1)),
                (rng.choice([1, 8, len(content)]), b""),
                (0, content[other : other + 30]),
                *((length, rng.choice(SPLINTERS).encode()) for length in (0, 0, 1, 6)),
            ]
        )
        content[start : start + length] = new
    return bytes(content)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_only_input_errors_come_out(tmp_path):
    book = workbook(tmp_path / "t.xlsx", visits=[HEADER, *ROWS]).read_bytes()
    seeds = [*FORMS.values(), book, *[FRAME.to_parquet()] * 3]
    saved, read = read_table(save(tmp_path / "t", CLEAN)).preprocessing, 0
    trials = int(os.environ.get("FEDEPO_FUZZ", 500))
    for trial in range(trials):
        rng = random.Random(trial)
        file = save(tmp_path / "t", damaged(rng.choice(seeds), rng))
        with suppress(InputError):
            data = read_table(file, **rng.choice(SETTINGS))
            assert np.isfinite(data.train.x).all() and np.isfinite(data.train.y).all(), trial
            read += 1
        with suppress(InputError):
            cells = read_file(file, saved)
            inputs, _ = encode_rows(cells, saved, "float32")
            assert np.isfinite(inputs).all(), trial
            text = annotated_csv(cells, {"prediction": ["!"] * len(cells)})
            rows = csv.reader(io.StringIO(text, newline=""))
            assert [row[-1] for row in rows].count("!") == len(cells), trial
    assert trials / 20 < read < trials * 0.9
