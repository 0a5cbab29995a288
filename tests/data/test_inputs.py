"""Data as people have them, and the mistakes that they make."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from tests.samples import MODEL, frame

CLEAN = frame()


@pytest.fixture(scope="module")
def clean():
    return ps.estimate(CLEAN, MODEL, "y")


def same(result, clean):
    assert_allclose([result.effect, result.std_error], [clean.effect, clean.std_error], rtol=1e-9)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.to_dict("list"),
        lambda f: {name: f[name].values for name in f},
        polars.from_pandas,
        lambda f: polars.from_pandas(f).lazy(),
        pyarrow.table,
        lambda f: f.convert_dtypes(),
        lambda f: f.astype(object),
        lambda f: f.set_axis(np.arange(300) % 7),
    ],
)
def test_any_frame(convert, clean):
    result = ps.estimate(convert(CLEAN), MODEL, "y")
    same(result, clean)
    assert_allclose(result.scores, clean.scores)


@pytest.mark.parametrize(
    ("labels", "treated"),
    [
        ((False, True), None),
        (("no", "YES"), None),
        (("FALSE", " True"), None),
        (("0", "1"), None),
        (("placebo", "drug"), "drug"),
        ((2, 1), 1),
        ((1, 2), "2"),
        ((1, 0), 0),
        (("yes", "no"), "No"),
    ],
)
def test_treatment_codings(labels, treated, clean):
    coded = CLEAN.assign(d=[labels[int(d)] for d in CLEAN.d])
    same(ps.estimate(coded, MODEL, "y", treated=treated), clean)
    same(ps.estimate(coded.astype({"d": "category"}), MODEL, "y", treated=treated), clean)


def test_names_with_spaces_and_accents(clean):
    named = CLEAN.set_axis(["in group", "y (€)", "âge moyen", "center"], axis=1)
    same(ps.estimate(named, "in group ~ âge moyen + I(2 * center)", "y (€)"), clean)
    same(ps.estimate(named, "`in group` ~ I(`âge moyen` + 1) + center", "`y (€)`"), clean)


def test_names_and_cells_are_never_evaluated(tmp_path, monkeypatch, clean):
    monkeypatch.chdir(tmp_path)
    code = "open('ran', 'w').close()"
    named = CLEAN.rename(columns={"y": code, "b": f"1 or {code}"}).assign(g=[code, "b"] * 150)
    same(ps.estimate(named, f"d ~ a + `1 or {code}`", code), clean)
    assert len(ps.estimate(named, "d ~ a + g", code).balance()) == 3
    assert not list(tmp_path.iterdir())


def test_missing_rows_are_counted_and_outputs_line_up():
    holes = CLEAN.sample(frac=1, random_state=0).assign(unused=np.nan)
    holes.iloc[[3, 10], 1], holes.iloc[[10, 20, 30], 2] = np.nan, np.nan
    with pytest.warns(ps.JaxpsWarning, match=r"4 of 300 rows .*\(y: 2, a: 3\)"):
        result = ps.estimate(holes, MODEL, "y")
    complete = holes.drop(columns="unused").dropna()
    expected = ps.estimate(complete, MODEL, "y")
    assert result.n == 296
    assert np.flatnonzero(np.isnan(result.weights)).tolist() == [3, 10, 20, 30]
    assert_allclose(result.scores[~np.isnan(result.scores)], expected.scores)
    with pytest.raises(ps.InputError, match="y: 2, a: 3"):
        ps.estimate(holes, MODEL, "y", missing="raise")


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (CLEAN.a, "Dropped 'c'"),
        (3 - CLEAN.a + 2 * CLEAN.b, "Dropped 'c'"),
        (0, "Dropped 'c'"),
        ("only", "single level"),
        (pd.Categorical(["u"] * 300, ["u", "v", "w"]), "single level"),
    ],
)
def test_redundant_columns_are_dropped_aloud(extra, words, clean):
    with pytest.warns(ps.JaxpsWarning, match=words):
        same(ps.estimate(CLEAN.assign(c=extra), "d ~ a + b + c", "y"), clean)


def test_a_full_set_of_dummies_and_unused_levels():
    data = CLEAN.assign(u=CLEAN.b > 0, v=CLEAN.b <= 0)
    data["g"] = pd.Categorical(np.where(data.u, "u", "v"), ["never", "u", "v"])
    with pytest.warns(ps.JaxpsWarning, match="Dropped 'v'"):
        dummies = ps.estimate(data, "d ~ a + u + v", "y")
    same(dummies, ps.estimate(data, "d ~ a + g", "y"))


def test_a_large_mean_is_not_mistaken_for_a_constant(clean):
    result = ps.estimate(CLEAN.assign(a=CLEAN.a * 100 + 1.7e9), MODEL, "y")
    assert result.effect == pytest.approx(clean.effect, rel=1e-7)


def test_a_rare_category_spoils_no_draw():
    rare = np.zeros(300)
    rare[[np.argmax(CLEAN.d == 1), np.argmax(CLEAN.d == 0)]] = 1
    comparison = ps.compare(
        CLEAN.assign(rare=rare),
        "d ~ a + rare",
        "y ~ a + rare",
        ["wls", "aipw"],
        inference="bootstrap",
    )
    for result in comparison.results.values():
        assert result.n_failed_draws == 0
        assert np.abs(result.draws - result.effect).max() < 5 * result.std_error < 1.5


def test_partial_separation_warns_and_gives_the_limit():
    rare = (CLEAN.d == 0) & (CLEAN.index < 9)
    with pytest.warns(ps.JaxpsWarning, match="Partial separation: 'rare'"):
        result = ps.estimate(CLEAN.assign(rare=rare), "d ~ a + rare", "y", estimand="att")
    same(result, ps.estimate(CLEAN[~rare], "d ~ a", "y", estimand="att"))


def with_cell(column, value):
    data = CLEAN.astype({column: object})
    data.loc[41, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (CLEAN.assign(b=CLEAN.d + CLEAN.b / 100), {}, "Complete separation: 'b'"),
        (CLEAN.assign(d=CLEAN.a + CLEAN.b > 0), {}, "a combination of the covariates"),
        (CLEAN.assign(d=1), {}, "one arm is empty"),
        (CLEAN.assign(w=CLEAN.d), {"weights": "w"}, "zero in the control arm"),
        (with_cell("d", 2), {}, r"3 values \(0, 1, 2\)"),
        (CLEAN.assign(d=CLEAN.d + 1), {}, "treated="),
        (CLEAN.assign(d=CLEAN.d + 1), {"treated": 3}, "not a value"),
        (with_cell("a", np.inf), {}, "'a' must have no infinite values, but data row 42"),
        (with_cell("y", -np.inf), {}, "'y' must have no infinite"),
        (with_cell("a", "unknown"), {}, "'a' looks numeric, but data row 42 holds 'unknown'"),
        (with_cell("y", "?"), {}, r"must be numeric, but data row 42 holds '\?'"),
        (CLEAN.assign(a=CLEAN.a.abs().map("${:.2f}".format)), {}, "looks numeric"),
        (CLEAN.astype({"a": str}), {}, "numbers as text"),
        (CLEAN.rename(columns={"a": "age"}), {"treatment": "d ~ agee"}, "Did you mean 'age'"),
        (CLEAN.rename(columns={"a": "age"}), {"treatment": "d ~ I(Age**2)"}, "Did you mean 'age'"),
        (CLEAN, {"treatment": "d ~ np.log(a)"}, r"'np.log\(a\)' is nan in data row"),
        (CLEAN, {"treatment": "d ~ a +"}, "Cannot read the formula"),
        (CLEAN, {"treatment": "d ~ lg(a)"}, "Cannot evaluate"),
        (CLEAN, {"treatment": "d"}, "score's covariates"),
        (CLEAN, {"method": "ra"}, "needs an outcome model"),
        (CLEAN, {"outcome": "y ~ d * a"}, "Leave the treatment"),
        (CLEAN, {"weights": "a"}, "must not be negative"),
        (CLEAN, {"score": "d"}, "strictly between 0 and 1"),
        (CLEAN, {"cluster": "d"}, "one cluster"),
        (CLEAN, {"by": "a"}, "300 levels"),
        (CLEAN, {"method": "nearest", "inference": "bootstrap"}, "Abadie and Imbens 2008"),
        (CLEAN, {"method": "ridge", "inference": "analytic"}, "use the bootstrap"),
        (
            CLEAN,
            {"method": "wls", "inference": ps.Bootstrap(scheme="generalized")},
            "outcome covariates",
        ),
        (CLEAN, {"method": "aipw", "outcome_link": "logit"}, "from 0 to 1"),
        (CLEAN.head(0), {}, "no rows"),
        (CLEAN[["d", "y", "a", "a", "b"]], {}, "2 columns named 'a'"),
        (CLEAN.assign(a=1j), {}, "convert it"),
        (CLEAN.to_dict("list") | {"a": [1.0]}, {}, "one length"),
        ([1, 2], {}, "not list"),
    ],
)
def test_errors_name_the_cause(data, options, words):
    with pytest.raises(ps.JaxpsError, match=words):
        ps.estimate(data, **{"treatment": MODEL, "outcome": "y"} | options)
