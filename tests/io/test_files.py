import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import jaxps as ps
from tests.io.helpers import load, read

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

TABLE = pd.DataFrame(
    {"d": [1.0, 0, 1], "âge": [1234.5, np.nan, -0.25], "town": ["Zürich", "a, b", "x"]}
)
CSV = 'd,âge,town\n1,1234.5,Zürich\n0,,"a, b"\n1,-0.25,x\n'
SEMICOLONS = "d;âge;town\r\n1;1.234,5;Zürich\r\n0;NA;a, b\r\n1;-0,25;x\r\n"


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(
            CSV.encode(e)
            for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        SEMICOLONS,
        SEMICOLONS.encode("cp1252"),
        "sep=;\n" + SEMICOLONS,
        CSV.replace("a, b", "a,\u00a0b\u200b").replace("ü", "u\u0308"),
        CSV.encode().replace("ü".encode(), b"\xfc"),
        SEMICOLONS.replace(";", "\t"),
        "# Survey, wave 2, final\n" + CSV,
        "Survey of 2020\n\n" + CSV,
        "Survey,,\nExported 2020,by me,\n,,\n" + CSV,
        "Survey, wave 2;;\n" + SEMICOLONS,
        CSV.replace("\n", "\n\n") + ",,\n",
        CSV.replace("\n", "\r"),
        CSV.replace("x", "x\0\0"),
        CSV.replace("1234.5", "１２３４．５"),
        CSV.replace("d,âge,town", " d , âge ,town "),
        *(CSV.replace(",,", f",{gap},") for gap in ("NA", ".", " ", "#N/A", "NaN")),
        CSV.replace("1234.5", '"1,234.5"').replace("-", "−"),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), TABLE, check_dtype=False)


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([table.columns, *table.astype(object).fillna("").values]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", lambda t, path: t.to_excel(path, index=False, startrow=2)),
        ("xls", write_xls),
        ("parquet", lambda t, path: t.to_parquet(path)),
        (
            "dta",
            lambda t, path: pyreadstat.write_dta(t, path, variable_value_labels={"d": {1: "on"}}),
        ),
        ("sav", pyreadstat.write_sav),
        ("xpt", pyreadstat.write_xport),
    ],
)
def test_other_formats_whatever_their_name(tmp_path, suffix, write):
    table, path = TABLE.rename(columns={"âge": "age"}), tmp_path / f"data.{suffix}"
    write(table, str(path))
    pd.testing.assert_frame_equal(load(str(path)), table, check_dtype=False)
    pd.testing.assert_frame_equal(read(tmp_path, path.read_bytes()), table, check_dtype=False)
    with pytest.raises(ps.InputError, match="Cannot read"):
        read(tmp_path, path.read_bytes()[:200])


def test_several_sheets_need_a_choice(tmp_path):
    path = str(tmp_path / "book.xlsx")
    with pd.ExcelWriter(path) as book:
        TABLE.head(1).to_excel(book, sheet_name="pilot", index=False)
        TABLE.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(ps.InputError, match=r"'pilot', 'main'.*--sheet"):
        load(path)
    assert len(load(path, sheet="main")) == 3


def test_an_ambiguous_number_needs_a_choice(tmp_path):
    content = "d;y\n1;12\n0;1.234\n"
    with pytest.raises(ps.InputError, match=r"column 'y', line 3, '1.234'.*--decimal"):
        read(tmp_path, content)
    assert read(tmp_path, content, decimal=",").y[1] == 1234
    assert read(tmp_path, content, decimal=".").y[1] == 1.234


def test_long_identifiers_stay_distinct(tmp_path):
    assert (
        read(
            tmp_path, "id,y\n90071992547409921,1\n90071992547409922,2\n", labels=["id"]
        ).id.nunique()
        == 2
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("a,b\n", "at least one row"),
        ("1,2\n3,4\n", "column names"),
        ("a,b\n1,2\n1,2,5\n3,4\n", "Line 3 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n4,w\n', "quote opened on line 2"),
        (b"\x89PNG\r\n\x00\x00\x00", "not"),
    ],
)
def test_broken_files_are_named(tmp_path, content, words):
    with pytest.raises(ps.InputError, match=words):
        read(tmp_path, content)
