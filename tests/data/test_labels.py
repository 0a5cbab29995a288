"""What a value means in a column with labels or levels, in options and in formulas alike."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import jaxps as ps
from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.errors import InputError
from jaxps.io.files import read_table
from tests.data.helpers import PEOPLE, last_column, problem

d, age, region, female, town = (PEOPLE[name] for name in ("d", "age", "region", "female", "town"))
GAP = PEOPLE.index % 10 == 0
R_FACTOR, YES_FIRST = {1: "0", 2: "1", 3: "2"}, {1: "1. Yes", 2: "2. No"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def table(**columns):
        """Each column is given as its values and their labels."""
        path = str(tmp_path / f"data.{request.param}")
        data = PEOPLE.assign(**{name: values for name, (values, _) in columns.items()})
        words = {name: labels for name, (_, labels) in columns.items()}
        getattr(pyreadstat, f"write_{request.param}")(data, path, variable_value_labels=words)
        return read_table(path)

    return table


@pytest.mark.parametrize(
    ("value", "code"), [(0, 1), (3, 3), ("code:2", 2), ("label:2", 3), (1, None)]
)
def test_a_value_means_the_same_in_every_option_and_formula(labelled, value, code):
    data = labelled(region=(region, R_FACTOR))

    def arms(reference):
        return build(data, Request("region ~ age", "y", reference=reference))

    def level_left_out(term):
        return problem(term, data).x.matrix.values[:, 1:].sum(1) == 0

    readings = [
        lambda: arms(value).d == 0,
        lambda: arms("code:3").d == arms("code:3").arm_number("treated", str(value)),
        lambda: last_column(f"I(region == {value!r})", data),
        lambda: last_column(f"I(region %in% c({str(value)!r}))", data),
        lambda: level_left_out(f"C(region, Treatment({value!r}))"),
    ]
    for reading in readings:
        if code is None:
            with pytest.raises(
                InputError, match="code 1, labelled '0', or the code 2, labelled '1'"
            ):
                reading()
        else:
            assert_array_equal(reading(), region == code)


@pytest.mark.parametrize("wrapper", ["factor", "C", "as.factor"])
def test_a_factor_that_is_compared_or_is_the_outcome_keeps_the_rule(labelled, wrapper):
    data = labelled(region=(region, R_FACTOR))
    assert_array_equal(last_column(f"I({wrapper}(region) == 'label:2')", data), region == 3)
    with pytest.raises(InputError, match="could mean"):
        problem(f"I({wrapper}(region) == 1)", data)
    data = labelled(y=(2 - female, YES_FIRST))
    assert_array_equal(build(data, Request("d ~ age", f"{wrapper}(y)")).y, female)


def test_a_third_label_of_an_outcome_is_a_point_of_its_scale_or_is_refused(labelled):
    def outcome(*words):
        data = labelled(y=(region, dict(enumerate(words, 1))))
        return build(data, Request("d ~ age", "y")).y

    assert_array_equal(outcome("Improved", "Same", "Declined"), region)
    assert_array_equal(outcome("No", "Sometimes", "Yes"), region)
    assert_array_equal(outcome("No", "Yes", "Valid skip"), region[region < 3] - 1)
    with pytest.raises(InputError, match="3 = 'Not sure'"):
        outcome("No", "Yes", "Not sure")


def test_given_levels_have_one_row_of_balance_each():
    table = ps.weigh(PEOPLE, "d ~ C(region, levels=[3, 1, 2])").balance()
    assert len(table) == 3


def test_a_far_code_with_an_indicator_of_its_own_dominates_nothing():
    data = PEOPLE.assign(age=age.mask(PEOPLE.index % 25 == 0, 99_999))
    assert [one.code for one in problem("age", data).findings] == ["dominant_rows"]
    assert not problem("age + I(age == 99999)", data).findings


def test_a_bound_on_codes_that_are_labelled_as_other_numbers_is_refused(labelled):
    data = labelled(region=(region, R_FACTOR), before=(-region, {-1: "1", -2: "-1", -3: "x"}))
    for term in ("I(region > 0)", "region.between(1, 5)", "I(before == -1)"):
        with pytest.raises(InputError, match="could mean the code"):
            problem(term, data)
    assert_array_equal(last_column("I(before == -3)", data), region == 3)
    assert_array_equal(last_column("I(as.numeric(region) > 0)", data), region > 1)


def test_the_arm_of_an_att_and_a_contrast_can_be_named_by_their_codes(labelled):
    data = labelled(region=(region, {1: "none", 2: "low", 3: "high"}))
    options = {"reference": 1, "estimand": "att", "treated": "3", "inference": None}
    result = ps.contrast(data, "region ~ age", "y", **options)
    assert_array_equal(result.weights.round(12) == 1, region == 3)
    assert result[3] is result["high"]


@pytest.mark.parametrize(("words", "yes"), [(R_FACTOR, 2), (YES_FIRST, 1)])
def test_labels_of_yes_and_no_decide_where_the_codes_are_not_0_and_1(labelled, words, yes):
    data = labelled(d=(d + 1, words), y=(female + 1, words), female=(female + 1, words))
    built = problem("I(female & age > 0) + ifelse(female, age, 0)", data)
    assert_array_equal(built.d, d + 1 == yes)
    assert_array_equal(built.y, female + 1 == yes)
    assert_array_equal(built.x.matrix.values.T[1:], [built.y, built.y * age])
    assert [one.code for one in built.findings] == ["outcome_by_labels"] * (yes == 1)


def test_an_outcome_whose_labels_contradict_its_codes_is_refused(labelled):
    data = labelled(y=(female, {0: "Yes", 1: "No"}), region=(region, {1: "5", 2: "10", 3: "50"}))
    with pytest.raises(InputError, match="contradict its codes: 0 = 'Yes', 1 = 'No'"):
        problem(data=data)
    assert_array_equal(problem(data=data, outcome="y == 'Yes'").y, 1 - female)
    assert_array_equal(problem(data=data, outcome="I(y)").y, female)
    for role in ("outcome", "weights"):
        with pytest.raises(InputError, match="its codes or its labels: 1 = '5'"):
            problem(data=data, **{"outcome": "before", role: "region"})


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("d", Request("d ~ age", "y")),
        ("region", Request("region ~ age", "y", reference=1)),
        ("before", Request("d ~ age", "before")),
        ("age", Request("d ~ age", "y")),
        ("age", Request("d ~ before", "y ~ log(age)")),
        *(("age", Request("d ~ before", "y", **{role: "age"})) for role in ("weights", "cluster")),
        ("age", Request("d ~ before", None, calipers=("age",))),
    ],
)
def test_a_code_labelled_as_no_answer_is_missing(labelled, name, call):
    values = PEOPLE[name].round().astype(int).mask(GAP, -9)
    built = build(labelled(**{name: (values, {-9: "Don't know/Refused"})}), call)
    assert_array_equal(built.rows, np.flatnonzero(~GAP))
    assert [one.code for one in built.findings] == ["labelled_missing", "missing_values"]


def test_such_a_code_stays_where_it_is_a_level_an_answer_or_named(labelled):
    data = labelled(
        age=(age.mask(GAP, 99), {99: "Missing"}),
        y=(female, {0: "Granted", 1: "Refused"}),
        region=(region, {1: "Agree", 2: "Don't know", 3: "Disagree"}),
        before=(age, {20: "Missing teeth"}),
    )
    for terms in ("age + I(age == 99)", "C(age > 0):C(age == 'Missing')", "I(region) + before"):
        assert len(problem(terms, data).rows) == 120
    assert ("age", 99) in problem("before", data, by="age").groups


@pytest.mark.parametrize(
    "term",
    [
        "I(town == 'Bth')",
        "I(town %in% c('Ayr', 'Bth'))",
        "town.ne('Bth')",
        "I(kind == 4)",
        "C(town, Treatment('Bth'))",
    ],
)
def test_a_level_that_does_not_exist_is_refused(term):
    with pytest.raises(InputError, match=r"never ('Bth'. Did you mean 'Bath'|4)"):
        problem(term, PEOPLE.assign(kind=pd.Categorical(region)))


def test_a_code_that_does_not_exist_is_doubted():
    assert [one.code for one in problem("I(region %in% c(1, 7))").findings] == ["absent_level"]
    assert not problem("I(age %in% c(30, 31, 99))").findings


def test_a_level_may_differ_in_case_or_have_lost_its_rows():
    assert_array_equal(last_column("I(town == 'bath')"), town == "Bath")
    built = problem("I(town %in% c('Ayr', 'Bath'))", PEOPLE.assign(y=age.mask(town == "Ayr")))
    assert_array_equal(built.x.matrix.values[:, 1], town[town != "Ayr"] == "Bath")


@pytest.mark.parametrize(
    ("term", "codes"),
    [
        ("factor(region, c(2, 1, 3))", [[1], [3]]),
        ("factor(region, levels=3:1)", [[2], [1]]),
        ("C(region, levels=[3, 2, 1])", [[2], [1]]),
        ("factor(region, c(2, 1, 3), c('a', 'b', 'b'))", [[1, 3]]),
        ("factor(region, labels=c('z', 'b', 'c'))", [[2], [3]]),
    ],
)
def test_levels_are_taken_in_the_order_given(term, codes):
    assert_array_equal(problem(term).x.matrix.values.T[1:], [region.isin(some) for some in codes])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("factor(region, levels=c(1, 3))", "levels= leaves out 2"),
        ("C(town, levels=['Ayr', 'Bath', 'Crk'])", "levels= leaves out 'Cork'"),
        ("factor(region, c(1, 2, 3, 1))", "twice"),
        ("C(region, c(2, 1, 3))", "with levels="),
    ],
)
def test_levels_must_list_every_value_once(term, message):
    with pytest.raises(InputError, match=message):
        problem(term)


@pytest.mark.filterwarnings("error")
def test_a_librarys_warning_is_a_finding():
    (finding,) = problem("age + town.str.contains('(A)y')").findings
    assert finding.code == "library_warning"
    assert "match groups" in finding.message
