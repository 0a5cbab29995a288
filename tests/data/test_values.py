"""Dates, identifiers and labels, from every kind of frame and file."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.errors import InputError, JaxpsWarning
from jaxps.io.files import read_table
from tests.data.helpers import PEOPLE, last_column, problem

DAYS = 18_262 + 7 * PEOPLE.age
DAY = pd.to_datetime(DAYS, unit="D")

FRAMES = {
    "pandas": lambda f: f,
    "arrow-backed": lambda f: pyarrow.table(f).to_pandas(types_mapper=pd.ArrowDtype),
    "lists": lambda f: f.to_dict("list"),
    "polars": polars.from_pandas,
    "lazy": lambda f: polars.from_pandas(f).lazy(),
    "polars columns": lambda f: polars.from_pandas(f).to_dict(),
    "arrow": pyarrow.table,
    "arrow columns": lambda f: {name: pyarrow.array(f[name]) for name in f},
}
FILES = {
    "csv": pd.DataFrame.to_csv,
    "parquet": lambda f, path: f.to_parquet(path),
    "feather": lambda f, path: f.to_feather(path),
    "xlsx": lambda f, path: f.to_excel(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def convert(tmp_path):
    def convert(kind, frame, **options):
        if kind in FRAMES:
            return FRAMES[kind](frame)
        FILES[kind](frame, path := str(tmp_path / f"data.{kind}"), **options)
        return read_table(path)

    return convert


@pytest.mark.parametrize("kind", [*FRAMES, *FILES])
def test_a_date_is_a_number_of_days(convert, kind):
    known = PEOPLE.index != 3
    frame = PEOPLE.assign(day=DAY.dt.date.where(known, None), noon=DAY + pd.Timedelta(hours=12))
    data = convert(kind, frame)
    assert_allclose(problem("day", data).x.matrix.values[:, 1], DAYS[known], rtol=1e-12)
    assert_allclose(last_column("noon", data), DAYS + 0.5, rtol=1e-12)
    assert_array_equal(last_column("I(noon > '2021-01-01')", data), DAY >= "2021-01-01")
    assert_allclose(problem("age", data, "noon - day").y, 0.5)
    assert len(problem("C(day)", data).x.names) == DAY[known].nunique()


@pytest.mark.parametrize(
    "day",
    [
        DAY.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DAY.dt.to_period("D"),
        DAY - pd.Timestamp(0),
        *map(DAY.dt.strftime, ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y"]),
        *map(DAY.dt.strftime, ["%d-%b-%y", "%B %d, %Y", "%m/%d/%Y 12:00 AM", "%FT02:30:00+02:30"]),
        DAY.dt.strftime("%F").where(DAY.index % 2 == 0, DAY.dt.strftime("%d/%m/%Y")),
    ],
    ids=lambda day: str(day[1]),
)
def test_dates_in_other_forms(day):
    assert_allclose(last_column("day", PEOPLE.assign(day=day)), DAYS, rtol=1e-12)


def test_day_and_month_are_asked_about():
    data = PEOPLE.assign(day=[f"0{r}/02/2020" for r in PEOPLE.region])
    with pytest.raises(InputError, match=r"holds '0[13]/02/2020'. Write dmy\(day\) or mdy\(day\)"):
        problem("day", data)
    assert_array_equal(last_column("dmy(day)", data), 18_292 + PEOPLE.region)
    assert_array_equal(
        last_column("mdy(day)", data), 18_263 + np.array([0, 0, 31, 60])[data.region]
    )


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["2020-01-30", "2020-02-30", "2020-03-30"], "data row 2 holds '2020-02-30'"),
        (["2020-01-30", "2020-03-30", "soon"], "data row 3 holds 'soon'"),
        (["25/01/70", "25/01/65", "25/01/80"], "century .* '25/01/65'"),
    ],
)
def test_doubtful_dates_are_named(cells, words):
    with pytest.raises(InputError, match=words):
        problem("day", PEOPLE.assign(day=cells * 40))


@pytest.mark.parametrize("kind", [*FRAMES, "csv", "parquet", "feather"])
def test_long_identifiers_stay_distinct(convert, kind):
    ids = pd.Series(10**17 + np.arange(120) // 4, dtype="Int64").mask(PEOPLE.index == 0)
    data = convert(kind, PEOPLE.assign(id=ids))
    built = problem("C(id)", data, cluster="id", by="id", exact=("id",))
    assert_array_equal(built.cluster, np.arange(1, 120) // 4)
    assert_array_equal(built.exact, built.cluster)
    assert [group.level for group in built.groups] in (
        [*ids[1:].unique()],
        [*map(str, ids[1:].unique())],
    )
    assert len(built.x.names) == 30


def test_identifiers_that_are_already_rounded_get_a_warning():
    data = PEOPLE.assign(id=1e17 + np.arange(120))
    assert "may have merged" in problem(data=data, cluster="id").findings[0].message


@pytest.mark.parametrize("kind", ["arrow-backed", "arrow", "arrow columns", "parquet", "feather"])
def test_a_dictionary_of_integers_is_a_factor(convert, kind):
    data = convert(kind, PEOPLE.astype({"region": "category"}))
    assert_array_equal(
        problem("region", data).x.matrix.values, problem("C(region)").x.matrix.values
    )


@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow", "parquet", "csv"])
def test_an_unused_column_of_lists_and_the_row_names_are_ignored(convert, kind):
    frame = PEOPLE[["d", "y", "age"]].assign(tags=[[1, 2]] * 120)
    data = convert(kind, frame.set_axis(np.arange(120) ** 2) if kind in FILES else frame)
    assert problem(". - tags", data).x.names == ["Intercept", "age"]


@pytest.mark.parametrize("twin", ["ayr", "Ayr ", "A yr", "Ayr.", "Ａｙｒ"])
def test_levels_that_differ_only_in_form_get_a_warning(twin):
    data = PEOPLE.assign(town=PEOPLE.town.mask(PEOPLE.index < 9, twin))
    for built in (problem("town", data), problem("C(town)", data), problem(data=data, by="town")):
        assert [repr(twin) in one.message for one in built.findings] == [True]


def test_spellings_of_yes_are_merged_without_a_warning():
    assert not problem(data=PEOPLE.assign(d=["yes", "Yes", "no"] * 40)).findings


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(convert, kind):
    labels = {
        "d": {0: "Yes", 1: "No"},
        "female": {0: "man", 1: "woman"},
        "region": {1: "north", 2: "east", 3: "south"},
        "age": {69: "69 or older"},
    }
    data = convert(kind, PEOPLE, variable_value_labels=labels)
    for treated in ("Yes", "yes", "0"):
        built = problem("age + female + C(region)", data, treated=treated)
        assert_array_equal(built.d, 1 - PEOPLE.d)
        assert (built.arms, built.findings) == (("No", "Yes"), [])
    with pytest.raises(InputError, match="contradict its codes: 0 = 'Yes', 1 = 'No'"):
        problem("age", data)
    with pytest.raises(InputError, match="not a value of 'female', which has 0 = 'man'"):
        build(data, Request("female ~ age", "y", treated="girl"))
    arms = build(data, Request("region ~ age", "y", reference="east")).arms
    assert arms == ("east", "north", "south")
    slope = build(data, Request("female ~ age", "y ~ region"))
    assert_array_equal(slope.z.matrix.values[:, 1], PEOPLE.region)
    assert ["C(region)" in one.message for one in slope.findings] == [True]
    for term, code in [("I(region == 'east')", 2), ("C(region, Treatment('south'))", 2)]:
        built = build(data, Request(f"female ~ {term}", "y"))
        assert_array_equal(built.x.matrix.values[:, -1], PEOPLE.region == code)


def test_a_time_of_day_is_a_part_of_one():
    times = pd.to_datetime(PEOPLE.age, unit="m").dt.time
    for column in (times, times.astype(str)):
        assert_allclose(last_column("at", PEOPLE.assign(at=column)), PEOPLE.age / 1440)


def test_arms_keep_their_digits_and_their_spelling(convert):
    long = problem(data=PEOPLE.assign(d=10**17 + PEOPLE.d), reference=10**17)
    assert_array_equal(long.d, PEOPLE.d)
    data = convert("csv", PEOPLE.assign(d=["250.0", "250.00", "401.9"] * 40))
    with pytest.warns(JaxpsWarning, match="'250.00'"):
        assert problem(data=data, reference="250.00").arms == ("250.00", "250.0", "401.9")


def test_a_binary_treatment_is_a_number_however_it_is_written(convert):
    data = convert("csv", PEOPLE.assign(d=["1", "1,00", "0,0"] * 40), sep=";", decimal=",")
    assert_array_equal(problem(data=data).d, [1, 1, 0] * 40)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "parquet", "dta", "sav"])
def test_float32_values_are_the_decimals_that_they_stand_for(convert, kind):
    a1c = (6.1 + (PEOPLE.region - 2) / 10).round(1)
    data = convert(kind, PEOPLE.assign(a1c=a1c.astype("float32")))
    assert_array_equal(last_column("I(a1c == 6.1)", data), PEOPLE.region == 2)
    assert_array_equal(last_column("np.digitize(a1c, [6.1, 6.2])", data), PEOPLE.region - 1)
    assert_array_equal(build(data, Request("a1c >= 6.1 ~ age", "y")).d, PEOPLE.region > 1)
    assert build(data, Request("a1c ~ age", "y", reference="6.1")).arms == (6.1, 6, 6.2)


@pytest.mark.parametrize(
    ("kind", "display", "stored", "first"),
    [
        ("dta", "%tdnn/dd/CCYY", 21_915, "2020-01-01"),
        ("dta", "%-dD_m_Y", -1, "1959-12-31"),
        ("dta", "%tcDDmonCCYY_HH:MM", 21_915.5 * 86_400_000, "2020-01-01 12:00"),
        ("dta", "%tmMon_CCYY", 722, "2020-03-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%tw", 3122, "2020-01-15"),
        ("xpt", "WORDDATE18.", 21_915, "2020-01-01"),
        ("xpt", "DATEAMPM22.", 21_915.5 * 86_400, "2020-01-01 12:00"),
        ("sav", "MOYR8", 159690 * 86_400, "2020-01-01"),
    ],
)
def test_a_date_is_one_whatever_its_display_format(convert, kind, display, stored, first):
    frame = PEOPLE.assign(day=np.where(PEOPLE.index == 1, np.nan, stored))
    built = problem("day - 1", convert(kind, frame, variable_format={"day": display}))
    assert len(built.rows) == 119
    assert built.x.matrix.values[0, 0] == (pd.Timestamp(first) - pd.Timestamp(0)) / pd.Timedelta(
        "1D"
    )


@pytest.mark.parametrize("kind", [*FRAMES, "csv", "xlsx", "parquet", "dta", "sav", "xpt"])
def test_identifiers_keep_their_spelling_and_drop_no_row(convert, kind):
    names = [None, *(f"{i:04}" for i in range(119))]
    frame = PEOPLE[["d", "y", "age"]].assign(who=names)
    built = problem(".", convert(kind, frame), id="who")
    assert (built.ids.tolist(), len(built.rows)) == (names, 120)
    assert built.x.names == ["Intercept", "age"]
    assert ["data row 1 has none" in one.message for one in built.findings] == [True]
