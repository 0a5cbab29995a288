"""`missing="indicator"` is the design that one would build by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.io.table import Table
from tests.data.helpers import PEOPLE, problem
from tests.samples import frame

ROW = np.arange(len(PEOPLE))
GAPPY = PEOPLE.assign(
    age=PEOPLE.age.mask(ROW % 5 == 0),
    before=PEOPLE.before.mask(ROW % 5 == 0),
    town=PEOPLE.town.mask(ROW % 7 == 1),
    region=PEOPLE.region.mask(ROW % 6 == 2),
    day=(pd.Timestamp("2020-01-01") + pd.to_timedelta(PEOPLE.age, "D")).mask(ROW % 5 == 0),
)
BY_HAND = GAPPY.assign(
    age=GAPPY.age.fillna(33),
    before=GAPPY.before.fillna(-4),
    town=GAPPY.town.fillna("none"),
    region=GAPPY.region.fillna(0),
    gap=1 * GAPPY.age.isna(),
    middle=GAPPY.age.fillna(GAPPY.age.quantile(0.5, "lower")),
    no_town=1 * GAPPY.town.isna(),
)
KNOTS = f"knots=c({GAPPY.age.quantile(1 / 3)}, {GAPPY.age.quantile(2 / 3)})"


def projection(model):
    basis = np.linalg.qr(model.matrix.values[:, model.basis.kept])[0]
    return basis @ basis.T


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("age + before", "age + before + gap"),
        ("log(age) + I(age**2)", "log(age) + I(age**2) + gap"),
        ("ns(age, df=3) + town", f"ns(age, {KNOTS}) + town + gap"),
        ("poly(age, 2)", "age + I(age**2) + gap"),
        ("day", "age + gap"),
        ("town * female + C(region)", "town * female + C(region)"),
        ("factor(region, c(3, 2, 1))", "C(region)"),
        ("I(town == 'Ayr')", "I(town == 'Ayr') + no_town"),
        ("age * female", "middle * female + gap"),
        ("I(age * female)", "middle:female + gap"),
    ],
)
def test_the_design_spans_that_of_filled_columns_and_dummies(terms, by_hand):
    built = problem(terms, GAPPY, missing="indicator")
    assert (len(built.d), built.findings) == (len(GAPPY), [])
    assert_allclose(projection(built.x), projection(problem(by_hand, BY_HAND).x), atol=1e-8)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_frames_give_the_same_design(convert):
    ours, theirs = (
        problem("age * town + day", data, missing="indicator") for data in (GAPPY, convert(GAPPY))
    )
    assert_allclose(theirs.x.matrix.values, ours.x.matrix.values)


def test_a_code_for_no_answer_is_a_gap():
    coded = [PEOPLE.d, PEOPLE.y, GAPPY.age.fillna(999)]
    labels = {"age": {999: "Refused"}}
    table = Table(["d", "y", "age"], lambda at, _: {i: coded[i] for i in at}, labels)
    ours, plain = (problem("age", data, missing="indicator") for data in (table, GAPPY))
    assert_allclose(ours.x.matrix.values, plain.x.matrix.values)


@given(st.permutations(ROW.tolist()), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_neither_row_order_nor_units_matter(order, scale, shift):
    changed = GAPPY.assign(age=GAPPY.age * scale + shift).iloc[order]
    first, second = (
        ps.weigh(data, "d ~ age * female + town", missing="indicator") for data in (GAPPY, changed)
    )
    assert_allclose(second.weights, first.weights[order], rtol=1e-6)


def test_balance_has_the_dummies_and_the_observed_means():
    found = ps.weigh(GAPPY, "d ~ age + town", missing="indicator")
    table, treated = found.balance(), GAPPY.assign(w=found.weights).query("d == 1")
    seen = treated.dropna(subset="age")
    expected = {
        "age": np.average(seen.age, weights=seen.w),
        "is_missing(age)": np.average(treated.age.isna(), weights=treated.w),
        "town[T.(missing)]": np.average(treated.town.isna(), weights=treated.w),
    }
    assert table.mean_treated_after[list(expected)].to_dict() == pytest.approx(expected)
    arms = GAPPY.groupby("d").age
    assert table.smd_before["age"] == pytest.approx(
        arms.mean().diff()[1] / arms.var().mean() ** 0.5
    )
    assert "indicators for age (24), town (17)" in found.summary()


def test_gaps_in_the_outcome_model_get_their_dummies_there():
    built = problem("female", GAPPY, "y ~ age", missing="indicator")
    assert (built.x.names[1:], built.z.names[1:]) == (["female"], ["age", "is_missing(age)"])


def test_a_column_with_another_role_still_drops_its_rows():
    built = problem("age + town", GAPPY, missing="indicator", by="town")
    assert len(built.d) == GAPPY.town.notna().sum()
    assert [(one.code, one.remedies) for one in built.findings] == [("missing_values", [])]


def test_the_warning_names_the_choices_that_would_keep_the_rows():
    data = GAPPY.assign(y=GAPPY.y.mask(ROW == 3))
    (finding,) = problem("age", data).findings
    assert finding.remedies == [{"missing_outcome": "weight"}, {"missing": "indicator"}]
    assert "pool" in finding.message
    assert len(problem("age", data, missing="indicator", missing_outcome="weight").d) == len(data)


def test_a_column_without_values_is_named():
    with pytest.raises(ps.InputError, match="'age' is missing in every row"):
        problem("age", GAPPY.assign(age=np.nan), missing="indicator")


@pytest.mark.parametrize("term", ["I(gappy.fillna(a))", "ifelse(gappy.isna(), a, gappy)"])
def test_a_term_that_fills_its_own_gaps_sees_them(term):
    rows = frame().assign(gappy=lambda f: f.a.mask(f.index % 3 == 0))
    found = ps.weigh(rows, f"d ~ {term} + b", missing="indicator")
    assert_allclose(found.weights, ps.weigh(rows, "d ~ a + b").weights)
