import math
from decimal import Decimal

import pandas as pd
import pytest
from hypothesis import given, strategies as st

from jaxps.render import numbers, tables, text
from jaxps.render.document import Column, Summary, Table

WORDS = st.text(st.sampled_from("ab 日本\n\x1b\u202e\u0301"), max_size=120)


def test_estimates_share_their_decimals():
    frame = pd.DataFrame(
        {
            "": ["Effect", "Mean"],
            "estimate": [-0.00004, 1234.5],
            "std_error": [1.25, 0.5],
            "conf_low": [-0.49, 1233.52],
            "conf_high": [0.49, 1235.48],
            "p_value": [1.4e-8, math.nan],
        }
    )
    assert text.table(tables.estimates(frame, 0.9)).splitlines() == [
        "         Estimate  Std. error    90% low   90% high  p-value",
        "Effect      0.000       1.250     -0.490      0.490   <0.001",
        "Mean    1,234.500       0.500  1,233.520  1,235.480",
    ]


@pytest.mark.parametrize(("p", "shown"), [(0, "<0.001"), (0.00099, "<0.001"), (0.001, "0.001")])
def test_small_p_values(p, shown):
    assert numbers.p_value(p) == shown


@given(st.floats(1, 9.99), st.integers(-20, 20), st.floats(-50, 50))
def test_an_estimate_is_shown_to_a_fraction_of_its_error_at_any_scale(error, power, ratio):
    error *= 10.0**power
    frame = pd.DataFrame({"estimate": [ratio * error], "std_error": [error]})
    estimate, shown = (c.cells[0].replace(",", "") for c in tables.estimates(frame, 0.95).columns)
    assert float(Decimal(shown)) == pytest.approx(error, rel=0.006, abs=0)
    assert abs(float(Decimal(estimate)) - ratio * error) <= 0.03 * error
    assert len(estimate) <= 14


def test_means_of_any_size_keep_a_digit_and_line_up():
    means = {"Before": [("a", [14016.8, 0.0004]), ("b", [2095.57, 0.0002])]}
    table = tables.balance(["pay", "rare"], means, {"Before": [1.0, math.inf]})
    assert table.columns[1].cells == ["14,016.80   ", "0.00040"]
    assert table.columns[3].cells == ["1.000", "inf"]


@given(WORDS, st.lists(WORDS, min_size=1, max_size=12))
def test_any_text_fits_80_columns_and_no_number_is_lost(name, headings):
    columns = [
        Column(heading, [f"{i + 10},000.00"], group=("Before", "After")[2 * i >= len(headings)])
        for i, heading in enumerate(headings)
    ]
    table = Table([Column("Covariate", [name], numeric=False), *columns], name, name)
    shown = text.summary(Summary(name, [table], [("Score", name)], [name], [name]))
    lines = shown.split("\n")
    assert all(line.isprintable() for line in lines)
    assert max(len(line.replace("\u0301", "").encode("gbk")) for line in lines) <= 80
    assert [shown.count(column.cells[0]) for column in columns] == [1] * len(columns)


def test_wide_characters_take_two_cells():
    table = Table([Column("", ["日本", "abc"], numeric=False), Column("n", ["10", "20"])])
    assert text.table(table).splitlines()[1:] == ["日本  10", "abc   20"]


@pytest.mark.parametrize("label", ["a long label " * 9, "日本" * 40])
def test_a_long_label_wraps_before_a_heading_breaks_inside_a_word(label):
    names = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    frame = pd.DataFrame({"": [label]} | {name: [0.5] for name in names})
    words = text.table(tables.estimates(frame, 0.95)).split()
    assert {"Estimate", "error", "p-value"} <= set(words)


@pytest.mark.parametrize(
    ("label", "shown", "cells"),
    [
        ("5\u00a0mg", "5 mg", 4),
        ("日\u3000本", "日 本", 5),
        ("\u06cc\u200c\u0634", "\u06cc\u200c\u0634", 2),
        ("a\u202eb", "a\\u202eb", 8),
    ],
)
def test_the_spaces_and_joiners_of_other_scripts_are_not_escaped(label, shown, cells):
    assert text.wrap(label) == [shown]
    assert text.width(shown) == cells


@pytest.mark.parametrize(
    ("effect", "error", "p", "shown"),
    [(2.1e-3, 2.3e-4, 0, "0.002100"), (1e-7, 1e-7, 0.3, "0"), (5, 1e-7, 0, "5")],
)
def test_huge_means_hide_rounding_noise_but_no_real_effect(effect, error, p, shown):
    frame = pd.DataFrame({"estimate": [effect, 1e9], "std_error": error, "p_value": [p, math.nan]})
    assert tables.estimates(frame, 0.95).columns[0].cells[0] == shown
