"""Packed files, workbooks, and the formats with types of their own."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest
import xlwt

import jaxps as ps
from jaxps.io import containers
from tests.io.helpers import load, read

TABLE = pd.DataFrame({"d": [1.0, 0, 1], "y": [0.5, 1.5, 2.5]})
CSV = TABLE.to_csv(index=False).encode()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def saved(write):
    content = io.BytesIO()
    write(content)
    return content.getvalue()


def arrow_stream(file):
    table = pyarrow.table(TABLE)
    with pyarrow.ipc.new_stream(file, table.schema) as stream:
        stream.write(table)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV),
        bz2.compress(CSV),
        lzma.compress(CSV),
        zipped(**{"in/a.csv": CSV, "in/": "", "__MACOSX/._a.csv": "x", "README.txt": "x"}),
        gzip.compress(saved(TABLE.to_stata)),
        zipped(book=saved(TABLE.to_excel)),
        saved(TABLE.to_feather),
        saved(arrow_stream),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "dta.gz", "xlsx.zip", "feather", "arrows"],
)
def test_packed_files_and_arrow(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content, ["d", "y"]), TABLE)
    with pytest.raises(ps.InputError, match="Cannot read"):
        read(tmp_path, content[: len(content) // 2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1"), r"R \.rds file.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), r"R \.rda"),
        (b"A\n3\n262913\n197888\n", r"R \.rds"),
        (zipped(a=CSV, b=CSV), "one table, but has: 'a', 'b'"),
        (b'[{"d": 1, "y": 2},\n{"d": 0, "y": 3}]', "JSON"),
        (b"<!DOCTYPE html>\n<p>a, b", "HTML"),
        (gzip.compress(b""), "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, words):
    with pytest.raises(ps.InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(a=content)])
def test_an_absurd_unpacked_size_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(containers, "MAX_UNPACKED", 10**6)
    with pytest.raises(ps.InputError, match="unpacks to more than 1 MB"):
        read(tmp_path, pack(b"a,b\n" + b"1,2\n" * 10**6))


def test_a_sprawling_sheet_is_never_loaded(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active["C3"] = "A title"
    for line, row in enumerate([TABLE.columns, *TABLE.values.tolist()], 5):
        for column, cell in enumerate(row, 3):
            book.active.cell(line, column, cell)
    book.active["XFD900000"].number_format = "0.0"
    notes = book.create_sheet("notes")
    notes["A1"] = notes["XFD1000000"] = "far"
    book.save(path)
    with pytest.warns(ps.JaxpsWarning, match="taken from line 5"):
        pd.testing.assert_frame_equal(load(path, sheet="Sheet"), TABLE)
    with pytest.raises(ps.InputError, match="'Sheet', 'notes'"):
        load(path)
    with pytest.raises(ps.InputError, match="row 1,000,000 and column XFD"):
        load(path, sheet="notes")


def test_an_impossible_date_in_an_unused_column(tmp_path):
    path = str(tmp_path / "a.sav")
    pyreadstat.write_sav(TABLE.assign(day=1e15), path, variable_format={"day": "DATE11"})
    pd.testing.assert_frame_equal(load(path, ["d", "y"]), TABLE)
    with pytest.raises(ps.InputError, match="Cannot read"):
        load(path)


def test_parquet_keeps_categories_and_long_numbers(tmp_path):
    table = pd.DataFrame(
        {
            "code": pd.Categorical([3, 1, 3]),
            "id": pd.array([10**17 + 1, None, 10**17 + 2]),
            "far": np.array([datetime.date(9999, 12, 31)] * 3),
        }
    )
    got = read(tmp_path, saved(table.to_parquet), ["code", "id"], labels=["id"])
    assert got.code.cat.categories.tolist() == [1, 3]
    pd.testing.assert_series_equal(got.id, table.id, check_exact=True)


def test_the_intervals_of_pandas_cut_are_a_factor(tmp_path):
    ends = pyarrow.array([{"left": 0, "right": 2}, {"left": 2, "right": 5}])
    table = pyarrow.table({"band": pyarrow.DictionaryArray.from_arrays([1, None, 0], ends)})
    with pyarrow.ipc.new_file(path := tmp_path / "data.feather", table.schema) as file:
        file.write(table)
    band = load(path).band
    assert band.cat.categories.tolist() == ["0 to 2", "2 to 5"]
    assert band.cat.codes.tolist() == [1, -1, 0]


MERGED = [
    ["site", "pre", "post"],
    ["a", 1, None],
    [None, 2, 3],
    ["b", 4, 5],
    [None, None, None],
    [None, 6, 7],
]
# The first and last row, and the first and last column, of each merged cell.
SPANS = [(1, 2, 0, 0), (1, 1, 1, 2), (3, 5, 0, 0)]


def merged_xlsx(file):
    book = openpyxl.Workbook()
    for row in [["Title"], *MERGED]:
        book.active.append([None, *row])
    for top, bottom, left, right in [(-1, -1, 0, 2), *SPANS]:
        book.active.merge_cells(None, top + 2, left + 2, bottom + 2, right + 2)
    book.save(file)


def merged_xls(file):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a", cell_overwrite_ok=True)
    for span in SPANS:
        sheet.merge(*span)
    for (i, j), cell in np.ndenumerate(np.array(MERGED, object)):
        sheet.write(i, j, cell)
    book.save(file)


def merged_ods(file):
    sizes = {
        (top, left): (bottom - top + 1, right - left + 1) for top, bottom, left, right in SPANS
    }

    def cell(i, j, value):
        if value is None:
            return "<table:covered-table-cell/>"
        down, across = sizes.get((i, j), (1, 1))
        return (
            f'<table:table-cell office:value-type="string" table:number-rows-spanned="{down}" '
            f'table:number-columns-spanned="{across}"><text:p>{value}</text:p></table:table-cell>'
        )

    rows = ("".join(cell(i, j, v) for j, v in enumerate(row)) for i, row in enumerate(MERGED))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    base = "urn:oasis:names:tc:opendocument:xmlns"
    spaces = " ".join(f'xmlns:{name}="{base}:{name}:1.0"' for name in ("office", "table", "text"))
    content = (
        f'<office:body {spaces}><table:table table:name="a">{body}</table:table></office:body>'
    )
    parts = {"content.xml": content, "META-INF/manifest.xml": "<manifest/>"}
    file.write(zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts))


@pytest.mark.filterwarnings("ignore:The column names were taken")
@pytest.mark.parametrize("write", [merged_xlsx, merged_xls, merged_ods])
def test_a_merged_cell_gives_its_value_to_the_cells_that_it_covers(tmp_path, write):
    expected = [["a", 1, 1], ["a", 2, 3], ["b", 4, 5], ["b", 6, 7]]
    assert read(tmp_path, saved(write)).values.tolist() == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
@pytest.mark.parametrize("spoilt", [b"QQ", b"ZZ"], ids=["label", "cell"])
def test_an_odd_byte_garbles_nothing_else(tmp_path, kind, spoilt):
    table, path = TABLE.assign(town=["Köln", "Ayr", "Ayr"], unit="ZZ/L"), tmp_path / "data"
    getattr(pyreadstat, f"write_{kind}")(table, str(path), column_labels={"y": "Iron (QQ/L)"})
    path.write_bytes(path.read_bytes().replace(spoilt + b"/", b"\xb5g/"))
    assert load(path, ["y", "town"]).values.tolist() == table[["y", "town"]].values.tolist()
    if spoilt == b"ZZ":
        with pytest.warns(ps.JaxpsWarning, match="'µg/L' was read as Windows-1252"):
            assert load(path, ["unit"]).unit[0] == "µg/L"
