"""Python's own spellings beside R's, and dates in each of their guises."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.errors import InputError
from tests.data.helpers import PEOPLE, last_column, problem

age, region, female, town = (PEOPLE[name] for name in ("age", "region", "female", "town"))
old, north, woman = age > 40, region == 1, female == 1
WRITTEN = region.map({1: "2020-01-01", 2: "2020-01-31", 3: "2021-03-01"})
DAYS = pd.to_datetime(WRITTEN)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((age > 40) ^ town.isin(['Ayr']))", old ^ (town == "Ayr")),
        ("I((age > 40) ^ (region == 1) ^ (female == 1))", old ^ north ^ woman),
        ("I((age > 40) & (region == 1) ^ (female == 1))", old & north ^ woman),
        ("I((age > 40) & (region == 1) == False)", ~(old & north)),
        ("I((age > 40) & (region == 1) == FALSE)", old & ~north),
        ("I(age * smokes + smokes)", (age + 1) * north),
        ("age.between(30, 50, 'neither')", (age > 30) & (age < 50)),
        ("I(2^(age > 40))", 2**old),
        ("I(2^-(age > 40))", 0.5**old),
        ("I(region.astype(int) & 2 > 0)", region > 1),
        ("I(((age > 40) + (region == 1)) & female)", (old | north) & woman),
        ("I(!np.where(age > 40, 2, 0))", ~old),
        ("I((age > 40) * (region == 1) + (age > 40) * (female == 1))", old * (1 * north + woman)),
        ("age.where((age > 40) * (region == 1), 0)", age * (old & north)),
        ("I(np.array([1, 5, 7])[(age > 40) + (age > 50)])", 1 + 4 * old + 2 * (age > 50)),
        ("age.map(lambda age: age**2)", age**2),
        ("I(town.map(lambda v: 'a' in v).astype(int))", town == "Bath"),
        ("female.map(lambda v: v or 5)", 5 - 4 * female),
        (
            "age.map(lambda v: 30 < v < 50 and v not in (40, 41))",
            age.isin({*range(31, 50)} - {40, 41}),
        ),
        ("I([region in {1, 3} for region in region])", region != 2),
        ("I(region in {1, 3})", region != 2),
        ("I(region %in% 2:3)", ~north),
        ("I(region == 1L)", north),
        ("I(age - mean(age, na.rm = TRUE))", age - age.mean()),
        ("poly(age, round(2.2), raw=T)", age**2),
        ("round(age, -1)", age.round(-1)),
        ("pmax(age, 20 * region, before)", np.maximum(age, 20 * region)),
    ],
)
def test_values(term, expected):
    data = PEOPLE.assign(smokes=np.where(north, "TRUE", "FALSE"), **{"lambda": 1})
    assert_allclose(last_column(term, data), expected * 1.0)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("C((age > 40) * 1)", "C((age > 40) * 1)[T.1]"),
        ("C(1 - (age > 40))", "C(1 - (age > 40))[T.1]"),
        ("C((age > 40) * (female > 0))", "C((age > 40) * (female > 0))[T.True]"),
        ("Q('age')", "Q('age')"),
        ("hashed(town, levels=1) - 1", "hashed(town, levels=1)[0]"),
        ("Q('town'):age", "Q('town')[Cork]:age"),
        ("C(`town`)", "C(`town`)[T.Cork]"),
        ("I(âge**2)", "I(âge ** 2)"),
        ("I(`âge`**2)", "I(`âge` ** 2)"),
        ("before + age - Q('age')", "before"),
    ],
)
def test_columns_are_named_as_formulaic_names_them(term, name):
    assert problem(term, PEOPLE.assign(âge=age)).x.names[-1] == name


@pytest.mark.parametrize("days", [WRITTEN, DAYS], ids=["text", "typed"])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(day.dt.month)", DAYS.dt.month),
        ("C(day.dt.year)", region == 3),
        ("I((day - day.min()).dt.days)", (DAYS - DAYS.min()).dt.days),
        ("I(day.astype(str).str[:7])", region == 3),
        ("I(day.astype(str) > '2020-01-15')", ~north),
        ("I(day.astype('datetime64[s]').dt.day)", DAYS.dt.day),
        ("I(day.map({'2020-01-01': 1, '2020-01-31': 1, '2021-03-01': 0}))", region != 3),
        ("np.isin(day, ['2020-01-31'])", region == 2),
        ("day.ge('2020-01-31')", ~north),
        ("I(day > as.Date('2020-01-15'))", ~north),
        ("I(day - as.Date('2020-01-01'))", (DAYS - DAYS.min()).dt.days),
    ],
)
def test_a_date_is_what_its_use_needs(days, term, expected):
    assert_allclose(last_column(term, PEOPLE.assign(day=days)), expected * 1.0)


@pytest.mark.parametrize("days", [WRITTEN, DAYS], ids=["text", "typed"])
def test_a_date_keeps_its_text_as_a_level_a_group_and_an_arm(days):
    data = PEOPLE.assign(day=days, age=age.mask(age == age[0]))
    built = problem("C(day, Treatment('2020-01-31')) + day:age", data, by="day")
    assert built.x.names[1] == "C(day, Treatment('2020-01-31'))[T.2020-01-01]"
    assert [group.level for group in built.groups] == sorted(set(WRITTEN))
    arms = build(data[~north], Request("day ~ before", "y", treated="2020-01-31"))
    assert_array_equal(arms.d, region[~north] == 2)


@pytest.mark.parametrize("form", ["%A, %B %d, %Y", "%a %d/%m/%Y", "%a, %d %b %Y %H:%M:%S GMT"])
def test_a_date_may_begin_with_its_weekday(form):
    days = last_column("day", PEOPLE.assign(day=DAYS.dt.strftime(form)))
    assert_array_equal(days, (DAYS - pd.Timestamp(0)).dt.days)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("max(age, 40)", "pmax"),
        ("inlist(region, 1, 2)", "%in%"),
        ("year(age)", r"\.dt\.year"),
        ("C(region, ref=2)", "Treatment"),
        ("pd.cut(age, 3)", "cannot call pd.cut"),
        ("splines::bs(age, 3)", "leave out splines::"),
        ("age, region", r"join terms with \+"),
        ("I(region = 2)", "=="),
        ("missing(age)", "is.na"),
        ("I(age.dt.year)", "datetimelike"),
        ("I(town * age)", "town is a factor"),
        ("I(T * age)", "no column 'T'"),
    ],
)
def test_a_foreign_spelling_is_answered(term, message):
    with pytest.raises(InputError, match=message):
        problem(term)


@pytest.mark.parametrize("reference", ["Ayr", "Bath"])
def test_an_arm_lost_to_missing_values_is_named(reference):
    data = PEOPLE.assign(age=age.mask(town == "Ayr"))
    with pytest.raises(InputError, match="Every row of the arm 'Ayr'"):
        build(data, Request("town ~ age", "y", reference=reference))


@pytest.mark.parametrize("treatment", ["ayr", "I(town == 'Ayr')"])
@pytest.mark.parametrize("outcome", ["late", ["y", "late"]])
def test_the_column_that_empties_one_of_two_arms_is_named(treatment, outcome):
    data = PEOPLE.assign(ayr=town == "Ayr", late=PEOPLE.y.mask(town == "Ayr"))
    with pytest.raises(InputError, match=r"\(late: \d+\), and the others are all in one arm"):
        build(data, Request(f"{treatment} ~ age", outcome))
