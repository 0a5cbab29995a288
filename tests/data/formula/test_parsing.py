"""Which terms a formula has, and which spellings are answered with ours."""

import re
import subprocess
import sys

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.data.building import build
from jaxps.data.formula import matrices
from jaxps.data.formula.parsing import parse
from jaxps.data.formula.terms import label
from jaxps.data.roles import Request
from jaxps.errors import InputError
from tests.data.helpers import PEOPLE, last_column, problem

TERMS = st.recursive(
    st.sampled_from(["a", "b", "c", "e", "`f g`", "C(h)", "I(a**2)", "{b+1}"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("++*:/"), inner),
        st.builds("({} - {} + k)".format, inner, inner),
        st.builds("({}){}".format, inner, st.sampled_from(["", "**2", "^3"])),
        st.builds("{} %in% {}".format, inner, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=100)
@given(TERMS, st.sampled_from(["{}", "{} - 1", "0 + {}", "-1 + {} + 1"]))
def test_terms_and_their_order_are_formulaics(terms, around):
    text = around.format(terms)
    theirs = [":".join(f.expr for f in term.factors) for term in formulaic.Formula(text)]
    ours = [label(term) if term else "1" for term in parse(text, {*"abcehk", "f g"}).terms]
    assert ours == theirs


@pytest.mark.parametrize(
    "terms",
    [
        "town * C(region) + age",
        "town:age + C(region):C(female) - 1",
        "town / before + C(age > 40)",
        "C(region, Treatment(2)) + C(town, contr.sum) * female",
        "bs(age, df=4):town + poly(before, 2) + scale(np.log(age)) + cr(before, df=3)",
    ],
)
def test_matrices_and_their_predicted_size_are_formulaics(terms, monkeypatch):
    numbers = PEOPLE.astype({name: float for name in PEOPLE if name != "town"})
    theirs, ours = formulaic.model_matrix(terms, numbers), problem(terms).x.matrix
    assert ours.names == list(theirs.columns)
    assert_allclose(ours.values, theirs, atol=1e-12)
    monkeypatch.setattr(matrices, "MAX_CELLS", 1)
    with pytest.raises(InputError, match=f"make {theirs.shape[1]} columns"):
        problem(terms)


def in_either_model(terms, data=PEOPLE):
    return [lambda: problem(terms, data), lambda: problem("female", data, f"y ~ {terms}")]


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        *((f"age + {t}", "I(age**2)") for t in ("age**2", "age^2", "age*age", "age:age")),
        ("female * age * age", "I(age**2)"),
        ("age ^ 3", "I(age**3)"),
        ("age**0.5", "I(age**0.5)"),
        ("age^(1/2)", "I(age**(1/2))"),
        ("age^-1", "I(age**-1)"),
        ("log(age)^2", "I(log(age)**2)"),
        ("(age - before)^2", "I((age - before)**2)"),
        ("age/10", "I(age/10)"),
        ("2*age", "I(2*age)"),
        ("age - 40", "I(age - 40)"),
        ("age > 40", "I(age > 40)"),
        ("age + i.region", "age + C(region)"),
        ("age + c.age#c.age + ib2.region", "age + I(age**2) + C(region)"),
        ("c.age##c.age i.region", "age + I(age**2) + C(region)"),
        ("region##c.age", "C(region) * age"),
        ("i.(region female)", "(C(region) + C(female))"),
        ("age before", "Join terms with +"),
        ("rcs(age, 3)", "ns(x"),
        ("age - befor", "Did you mean 'before'"),
        ("(age + before", "not closed"),
        ("age | region", "one list of terms"),
        ("I(" + " + ".join(["age"] * 5000) + ")", "too long"),
        ("(" * 2000 + "age" + ")" * 2000, "too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_spelling_that_would_be_misread_is_answered_with_ours(terms, spelling):
    for call in in_either_model(terms):
        with pytest.raises(InputError, match=re.escape(spelling)):
            call()


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        ("age - before", "I(a - before)"),
        ("before/age", "I(before/age)"),
        ("age * (age + before)", "I(age**2)"),
    ],
)
def test_a_doubtful_spelling_gets_a_warning(terms, spelling):
    for call in in_either_model(terms):
        assert [spelling in one.message for one in call().findings] == [True]


@pytest.mark.parametrize(
    "terms",
    [
        "(age + before)**2",
        "(age + before) * (age + before)",
        "female^2 + town * town",
        "town / age",
        "age * before - age:before",
        "age * .",
        ". - y - town",
        "0 + age + 2:before",
    ],
)
def test_a_valid_formula_gets_no_warning(terms):
    assert not problem(terms).findings


@pytest.mark.parametrize(
    "name",
    [
        "2019",
        "hs-crp",
        "IL-6",
        "Sepal.Length",
        "age.1",
        "kg/m2",
        "weight (kg)",
        "class",
        "µg",
        "2019-20",
        "mother's age",
        "i.q",
        "CD4+",
        "% poor",
        "उम्र",
        "log",
        "1st",
    ],
)
def test_a_name_that_can_be_nothing_else_needs_no_backticks(name):
    data = PEOPLE.rename(columns={"before": name})
    assert_array_equal(last_column(f"town + {name}", data), PEOPLE.before)
    inside = "`2019`" if name == "2019" else name
    assert_allclose(last_column(f"log({inside})", data), np.log(PEOPLE.before))
    assert_array_equal(problem("age", data, f"{name} ~ age").y, PEOPLE.before)


def test_a_name_that_also_reads_as_terms_is_asked_about():
    data = PEOPLE.assign(**dict.fromkeys(["age-before", "age:before", "2019", "1"], PEOPLE.y**2))
    for call in in_either_model("town + age-before", data):
        with pytest.raises(InputError, match="`age-before`"):
            call()
    with pytest.raises(InputError, match="`2019`"):
        problem("log(2019)", data)
    assert "`age:before`" in problem("age:before", data).findings[0].message
    assert "`2019`" in problem("age", data, "y - 2019").findings[0].message
    assert "`1`" in problem("age + 1", data).findings[0].message
    assert_array_equal(last_column("town + `1`", data), PEOPLE.y**2)
    assert_array_equal(last_column("I(age-before)", data), PEOPLE.age - PEOPLE.before)


def test_the_dot_is_every_column_with_no_other_role():
    data = PEOPLE.assign(w=1.0, id=np.arange(120))
    roles = {"weights": "w", "cluster": "id", "by": "town", "exact": ("female",)}
    built = problem(".", data, "y - before ~ .", **roles)
    assert built.x.names == built.z.names == ["Intercept", "age", "region"]
    assert not built.findings
    assert "The dot stands for 'y'" in build(PEOPLE, Request("d ~ .", None)).findings[0].message
    assert not build(PEOPLE, Request("d ~ . - y", None)).findings


def test_a_power_is_counted_by_its_columns():
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=400) for name in "ystuvwxzq"} | {"d": np.arange(400) % 2}
    assert len(problem(f"({'+'.join('stuvwxzq')})**5", data).x.names) == 219
    assert len(problem(f"({'+'.join('stuvwxzq')})**99", data).x.names) == 256


@pytest.mark.parametrize(
    ("terms", "blamed"),
    [
        ("name", "'name' has 10,000 levels"),
        ("v0 + C(id) * C(d2)", r"'C\(id\)' has 10,000 levels"),
        ("C(id % 400) : C(id % 401)", r"term 'C\(id % 400\):C\(id % 401\)'"),
        ("C(d2) + (" + "+".join(f"v{i}" for i in range(14)) + ")**5", "3,474 terms"),
        ("(" + "+".join(f"v{i}" for i in range(30)) + ")**9", "too many terms"),
        ("*".join(f"v{i}" for i in range(30)), "too many terms"),
    ],
)
def test_a_huge_formula_is_refused_before_it_is_built(terms, blamed, monkeypatch):
    monkeypatch.setattr(matrices, "_encoded", lambda *_: pytest.fail("built"))
    ids = np.arange(10_000)
    data = {"d": ids % 2, "d2": ids % 3, "y": ids, "id": ids, "name": [f"id{i}" for i in ids]}
    with pytest.raises(InputError, match="2,000 columns") as error:
        problem(terms, data | {f"v{i}": ids for i in range(30)})
    error.match(blamed)


def test_plain_numbers_do_not_import_formulaic():
    code = (
        "import sys; from tests.data.helpers import problem;"
        "problem('age * before + I(age**2) + np.log(age)'); sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
