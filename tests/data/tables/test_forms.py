"""A file as people save it gives the clean file's result, or a message that says where it fails."""

import bz2
import gzip
import lzma
import unicodedata

import openpyxl
import pandas as pd
import pytest

from fedepo import InputError
from tests.data.samples import (
    CLEAN,
    HEADER,
    ROWS,
    assert_is_the_sample,
    read_table,
    save,
    tarred,
    zipped,
)

TOP, BODY = CLEAN.split("\n", 1)


def delimited(mark):
    return CLEAN.replace(",", mark).replace(f"heart{mark}", "heart,")


EUROPEAN = delimited(";").replace("000.5", "000,5").replace('"', "")
FRAME = pd.DataFrame(ROWS, columns=HEADER)
ALIGNED = """\
hospital    âge  income  ward         outcome
----------  ---  ------  -----------  -------
Zürich      20   1000.5  café         0
St. Mary's  40   3000.5  heart, east  1
Zürich      40           café         1
St. Mary's  20   1000.5               0
Zürich           3000.5  heart, east  0
"""
FORMS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"licensed.csv": CLEAN}),
    "zip of a folder from macOS": zipped(
        {"d/": "", "d/.DS_Store": "?", "d/README.md": "?", "d/t.csv": CLEAN, "__MACOSX/d/t": "?"}
    ),
    "zip of Parquet": zipped({"t.parquet": FRAME.to_parquet()}),
    "tar.gz": gzip.compress(tarred({"./._t.csv": "?", "./t.csv": CLEAN})),
    "aligned left": ALIGNED,
    "aligned below a title": "Visits of the year, by hospital\n\n" + ALIGNED,
    "aligned with decimal commas": ALIGNED.replace("0.5", "0,5").replace("\n", "\r\n"),
    "aligned with no-break spaces": ALIGNED.replace("  ", "\u00a0 "),
    "printed by pandas": FRAME.fillna({"ward": "NA"}).to_string(index=False),
    "printed with an index": FRAME.fillna({"ward": "NA"}).to_string(),
    "spaces and quotes": FRAME.to_csv(sep=" ", index=False, na_rep="NA"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": delimited("\t"),
    "pipes": delimited("|"),
    "markdown": "".join(f"| {row} |\n" for row in delimited(" | ").splitlines()).replace(
        "\n", "\n|:---|---:|---|---|---|\n", 1
    ),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and grouping": EUROPEAN.replace("000,5", ".000,5"),
    "grouping": CLEAN.replace("1000.5", '"1,000.5"').replace("3000.5", "3 000.5"),
    "currency": CLEAN.replace("1000.5", '"$1,000.50"').replace("3000.5", "$3000.50"),
    "sep line": "sep=;\r\n" + EUROPEAN,
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n,,,,\n \n"),
    "title": "Visits by hospital, 2024\n\n" + CLEAN,
    "title that is a column's name": "Outcome,,,,\n" + CLEAN,
    "title with commas above semicolons": "Visits, wards, years, all\n" + EUROPEAN,
    "header's case and spaces": " Hospital , ÂGE,Income ,ward,  OUTCOME\n" + BODY,
    "spaces around cells": delimited(" , "),
    "no-break space": CLEAN.replace("Zürich,40", "Zürich\u00a0,40"),
    "decomposed accent": CLEAN.replace("Zürich", unicodedata.normalize("NFD", "Zürich"), 1),
    "curly apostrophe": CLEAN.replace("'", "’", 1),
    **{f"missing as {m}": CLEAN.replace(",,", f",{m},") for m in ("?", "NA", " n/a ", "NULL")},
    "1.0 beside 1": CLEAN.replace("café,1", "café,1.0"),
    "quoted newline": CLEAN.replace("heart, east", "heart,\neast"),
    "delimiter ends every line": CLEAN.replace("\n", ",\n"),
    "delimiter ends the header": f"{TOP},\n{BODY}",
    "delimiter ends the rows": TOP + "\n" + BODY.replace("\n", ",\n"),
    "files joined with their headers": CLEAN.replace("café,1\n", f"café,1\n\ufeff{TOP}\n"),
    "pandas index": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "everything": ("Export\n\n" + EUROPEAN.replace(";;", ";?;"))
    .replace("\n", "\r\n")
    .encode("utf-16"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(tmp_path, form):
    assert_is_the_sample(read_table(save(tmp_path / "t.csv", FORMS[form])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("20,1000.5,café", "20,1,000.5,café"), "line 2: .* 5 columns, .* has 6"),
        (CLEAN.replace(",café,1", ",1"), "line 4: .* 5 columns, .* has 4"),
        (CLEAN.replace("heart, east", "a\nb").replace(",,0", ",0"), "line 6: .* has 4"),
        (CLEAN + 'Bern,1,2,a,"0\nBern,1,2,a,1\n', "line 7: a quote"),
        (CLEAN + 'Bern,1,2,"a,0\nBern,1,2,a,1\nBern,1,2,a",1\n', "line 7: .* encloses whole rows"),
        (CLEAN.replace("income", "Ward"), '2 columns named "Ward"'),
        (
            CLEAN.replace("outcome", "outcomes"),
            r'"outcome" \(data.label\). Did you mean "outcomes"\?$',
        ),
        (CLEAN + "Total,120,8002,,2\n", 'line 7, column "hospital": "Total" marks a row of totals'),
        (CLEAN.encode() + "Zürich,1,2,a,0".encode("cp1252"), "line 7: this is not UTF-8"),
        (CLEAN.replace("40", "4\0"), "line 3: this is not text"),
        (gzip.compress(CLEAN.encode())[:-9], "t.csv: Compressed file ended"),
        (bz2.compress(CLEAN.encode())[:-9], "t.csv: Compressed file ended"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), 'several files: "a.csv", "b.csv"'),
        (zipped({}), "holds no file"),
        (zipped({"mimetype": "", "content.xml": ""}), "Save it as xlsx"),
        (zipped({"[Content_Types].xml": ""}), "not a readable xlsx"),
        (b"7z\xbc\xaf\x27\x1c", "packed with 7z"),
        ("hospital a b outcome\nA 1 2 0\nA 3 4 1\nA 5 1\n", "line 4: .* 4 columns, .* has 3"),
        (CLEAN.replace("café", "x" * 2**18), "line 2: a cell has over 131,072 characters"),
        (BODY, "no header row, name its columns in data.header"),
        (TOP, "no rows of data"),
        ("\n", "is empty"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short PAR1", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain xlsx"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_broken_file_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(tmp_path / "t.csv", content))


def test_a_guessed_code_page_is_reported_and_can_be_named(tmp_path):
    file = save(tmp_path / "t.csv", "hospital,x,outcome\nŁódź,1,0\nŁódź,3,1".encode("iso8859-2"))
    assert "read as Windows-1252" in read_table(file).notes[0]
    assert read_table(file, encoding="iso8859-2").names == ["Łódź"]


@pytest.mark.parametrize("content", [BODY, "|a remark\n" + BODY, ALIGNED.split("\n", 2)[2]])
def test_a_file_without_a_header_takes_its_names_from_the_scenario(tmp_path, content):
    assert_is_the_sample(read_table(save(tmp_path / "t.data", content), header=HEADER))


def test_too_few_names_are_blamed_on_the_scenario(tmp_path):
    with pytest.raises(InputError, match=r"data\.header should name each column"):
        read_table(save(tmp_path / "t.data", BODY), header=["hospital", "x", "outcome"])


@pytest.mark.parametrize(
    "content",
    [
        "hospital body mass outcome\n  site 1       120       0\n  site 2        80       1",
        "hospital  body mass  outcome\nsite 1    120        0\nsite 2    80         1",
    ],
    ids=["right", "left"],
)
def test_aligned_names_and_values_may_have_several_words(tmp_path, content):
    data = read_table(save(tmp_path / "t.txt", content))
    assert data.names == ["site 1", "site 2"]
    assert data.preprocessing["columns"] == [{"name": "body mass", "mean": 100, "deviation": 20}]


def test_parquet(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER, index=[9, 3, 4, 1, 7]).astype({"ward": "category"})
    frame.assign(tags=[[1]] * 5).to_parquet(tmp_path / "t.parquet")
    assert_is_the_sample(read_table(tmp_path / "t.parquet", ignore="tags", decimal=","))
    with pytest.raises(InputError, match='"tags" holds neither numbers nor text'):
        read_table(tmp_path / "t.parquet")


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


def test_xlsx_with_a_cover_a_title_a_margin_and_numbers_as_text(tmp_path):
    rows = [[None, *row] for row in (HEADER, *ROWS)]
    rows[1][2], rows[3][3] = " 20", "?"
    file = workbook(tmp_path / "t.xlsx", about=[["By", "us"]], visits=[["Visits"], [], *rows])
    assert_is_the_sample(read_table(file))


def test_xlsx_with_two_likely_sheets_needs_one_named(tmp_path):
    file = workbook(
        tmp_path / "t.xlsx", old=[HEADER, ["A", "x", 1, "a", 0], *ROWS], new=[HEADER, *ROWS]
    )
    with pytest.raises(InputError, match=r'"old", "new" .* data.sheet'):
        read_table(file)
    with pytest.raises(InputError, match='row 2, column "âge": "x" is not a number'):
        read_table(file, sheet="old")
    assert_is_the_sample(read_table(file, sheet="New"))
