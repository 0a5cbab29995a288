"""Text files: dialects, unused columns, and the limits."""

import csv
import io
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.io import decoding
from tests.io.helpers import read

pytestmark = pytest.mark.filterwarnings("error::jaxps.JaxpsWarning")

NUMBERS = pd.DataFrame({"d": [1.0, 0, 1, 0, 1, 0], "y": [2.345, 1.5e3, 7.125, -3.5, 0.25, 9.75]})
WORDS = ["north", "São Paulo", "a, b", "x;y", 'the "old" mill', "5'10\"", "two\nlines", "p|q\tr"]


def assert_same(got, expected):
    pd.testing.assert_frame_equal(got, expected, check_dtype=False, rtol=1e-13, atol=0)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(6, 60),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r\n\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    gap=st.sampled_from(["", "NA", ".", "#N/A", "nUll"]),
    block=st.sampled_from([200, 1001, 2**21]),
)
def test_random_tables_in_random_dialects_come_back(
    tmp_path_factory, seed, rows, separator, decimal, quoting, ending, encoding, gap, block
):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": np.arange(rows, dtype=float)})
    for j in range(rng.integers(2, 6)):
        scaled = rng.normal(size=rows) * 10.0 ** rng.integers(-6, 7)
        kinds = [scaled, rng.integers(-5, 5000, rows) * 1.0, rng.choice(WORDS, rows)]
        table[f"v {j}"] = pd.Series(kinds[rng.integers(3)]).mask(rng.random(rows) < 0.1)

    def written(cell):
        if isinstance(cell, str):
            return cell
        return gap if np.isnan(cell) else repr(cell).removesuffix(".0").replace(".", decimal)

    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([table.columns, *([*map(written, row)] for row in table.values.tolist())])
    used = [name for name in table if name == "id" or rng.random() < 0.7]
    with mock.patch.object(decoding, "BLOCK", block):
        got = read(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding), used)
    assert_same(got, table[used])


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize(
    "cells",
    [
        ['"1,2"', "3"] * 3,
        ["1;2;3;4;5;6;7;8"] * 6,
        ["a|b"] * 6,
        ['"Called twice,\nsaid yes, no, maybe\nthen left"', *"abcde"],
        ['"a\nb, c, d\ne, f, g\nh"', *"abcde"],
        ["a" * 140_000, *"abcde"],
        ["ok", '"', '"', "ok", '"', "ok"],
        ["ok", '"', "ok", "ok", "ok", '"'],
        ['"never closed', *"abcde"],
        ['"opened', "a", "b", '6"', '"x"', "c"],
        [r'"said \"no, thanks\""', *"abcde"],
        [""] * 6,
    ],
    ids=lambda cells: cells[0][:12],
)
def test_an_unused_column_changes_nothing(tmp_path, cells, place):
    rows = [["d", "y"], *NUMBERS.astype(str).values.tolist()]
    for row, cell in zip(rows, ["note", *cells], strict=True):
        row.insert(place, cell)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A quote opened")
        assert_same(read(tmp_path, "\n".join(map(",".join, rows)), ["d", "y"]), NUMBERS)


def test_only_columns_in_use_settle_the_decimal_mark(tmp_path):
    assert read(tmp_path, 'y,list\n2.345,"1,2"\n1.125,3\n', ["y"]).y[0] == 2.345
    assert read(tmp_path, "y;x\n2.345;1,2\n1.125;3\n").y[0] == 2345
    for content, used in [('y,x\n2.345,"1,2"\n1.125,3\n', None), ("y;x\n2.345;1,2\n1;3\n", ["y"])]:
        with pytest.raises(ps.InputError, match=r"column 'y', line 2.*--decimal"):
            read(tmp_path, content, used)


def test_two_ditto_marks_in_one_line_are_two_cells(tmp_path):
    with pytest.warns(ps.JaxpsWarning, match="quote opened on line 3"):
        assert read(tmp_path, 'a,b,y\nu,v,1\n",",2\nu,w,3\n', ["y"]).y.tolist() == [1, 2, 3]


@pytest.mark.parametrize("block", [50, 2**21])
def test_what_the_head_does_not_show_is_found_with_its_line(tmp_path, monkeypatch, block):
    monkeypatch.setattr(decoding, "BLOCK", block)
    start = 'x,y,note\n1,2,"two\nlines"\n\n' + "1,2,a\n" * 250
    assert read(tmp_path, start + '1,"1,234.5",a\n').y.iloc[-1] == 1234.5
    assert read(tmp_path, start + "1,unknown,a\n").y.iloc[[0, -1]].tolist() == ["2", "unknown"]
    assert len(read(tmp_path, start + "\ufeff" + start + ' , ,\n"","",""\n')) == 502
    with pytest.warns(ps.JaxpsWarning, match="A row ends early, at line 255"):
        assert np.isnan(read(tmp_path, start + "1\n").y.iloc[-1])
    for line, words in [
        ("1,2,a,b", "Line 255 has 4 cells"),
        ('1,"1,234",a', "column 'y', line 255"),
        ('1,",a\n1,2,a', "quote opened on line 255.*column 'y'"),
        ("1,2,\0a", "Line 255 holds a NUL"),
    ]:
        with pytest.raises(ps.InputError, match=words):
            read(tmp_path, start + line, ["y"])


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_row_names_as_r_writes_them(tmp_path, separator):
    table = NUMBERS.assign(town=["New York, NY", *"abcde"]).set_axis(list("123456"))
    content = table.to_csv(sep=separator, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    assert_same(read(tmp_path, content), table.reset_index(drop=True))


def test_a_cell_too_many_in_every_row_is_told(tmp_path):
    with pytest.warns(ps.JaxpsWarning, match="taken as a row name"):
        assert_same(read(tmp_path, NUMBERS.to_csv(index_label=False)), NUMBERS)
    header, rows = NUMBERS.to_csv(index=False).split("\n", 1)
    assert_same(read(tmp_path, header + "\n" + rows.replace("\n", ",\n")), NUMBERS)


def test_columns_aligned_with_spaces(tmp_path):
    assert_same(read(tmp_path, NUMBERS.to_string(index=False)), NUMBERS)
    with pytest.raises(ps.InputError, match="Line 3 has 2 cells"):
        read(tmp_path, "a    b    c\n1    2    3\n4         6\n7    8    9\n")


@pytest.mark.parametrize("units", [",kg", "0/1,(kg)", "Treated?,Weight\nQ1,Q2"])
def test_a_row_of_units_is_named_and_skipped(tmp_path, units):
    content = NUMBERS.to_csv(index=False).replace("\n", f"\n{units}\n", 1)
    with pytest.warns(ps.JaxpsWarning, match="Line [23] holds units"):
        assert_same(read(tmp_path, content), NUMBERS)


def test_a_stray_word_in_the_first_row_is_no_unit(tmp_path):
    assert len(read(tmp_path, "d,y\nyes,<5\nno,6\nyes,7\nno,8\n")) == 4


@pytest.mark.parametrize(
    ("codes", "count"),
    [
        (["250.0", "250.00", "401.9"], 3),
        (["01", "1", "2"], 3),
        (["1e3", "1000", "2"], 3),
        (["1", "1.0", "2"], 2),
    ],
)
def test_labels_that_are_one_number_are_told(tmp_path, codes, count):
    content = "code,y\n" + "".join(f"{code},1\n" for code in codes)
    with pytest.warns(ps.JaxpsWarning, match=f"'{codes[1]}'"):
        assert read(tmp_path, content, labels=["code"]).code.nunique() == count
    assert_allclose(read(tmp_path, content).code, list(map(float, codes)))


def test_a_delimiter_of_several_bytes(tmp_path):
    content = NUMBERS.to_csv(index=False).replace(",", "§")
    assert_same(read(tmp_path, content, delimiter="§"), NUMBERS)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "a,b\n1," + "x" * 20_000_000, "limit of 16 MB"),
        (lambda: "a," * 150_000 + "\n" + "1," * 150_000, "limit of 100,000 columns"),
    ],
)
def test_absurd_sizes_are_refused(tmp_path, make, words):
    with pytest.raises(ps.InputError, match=words):
        read(tmp_path, make())


@pytest.mark.parametrize("width", [3, 300])
def test_a_row_with_256_extra_cells_is_seen(tmp_path, width):
    rows = [",".join(f"x{i}" for i in range(width)), *[",".join("1" * width)] * 260]
    assert read(tmp_path, "\n".join(rows), ["x1"]).x1.tolist() == [1] * 260
    rows[250] += ",2" * 256
    with pytest.raises(ps.InputError, match=f"Line 251 has {width + 256} cells"):
        read(tmp_path, "\n".join(rows), ["x1"])
