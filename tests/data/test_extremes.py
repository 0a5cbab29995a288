"""Values so far out that they dominate their column."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxps as ps
from tests.data.helpers import PEOPLE, problem
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")


def with_value(value, arm):
    data = frame()
    row = data.index[data.d == arm][0]
    data.loc[row, "a"] = value
    return data, row


@pytest.mark.parametrize("value", [9_999_999, 1e12])
def test_a_far_row_that_the_others_predict_changes_neither_the_score_nor_the_error(value):
    data, row = with_value(value, 1)
    result = ps.estimate(data, MODEL, "y")
    others = smf.logit(MODEL, data.drop(row)).fit(disp=0).predict()
    assert_allclose(result.scores, np.insert(others, row, 1), rtol=1e-8)
    assert_allclose(result.std_error, ps.estimate(with_value(60, 1)[0], MODEL, "y").std_error)
    assert f"One row dominates 'a': data row {row + 1} holds" in result.warnings[0]


def test_a_far_row_that_contradicts_the_others_pins_the_slope():
    data, _ = with_value(9_999_999, 0)
    expected = smf.logit(MODEL, data).fit(disp=0, maxiter=100, tol=1e-14).predict()
    assert_allclose(ps.weigh(data, MODEL).scores, expected, atol=1e-8)


def test_each_set_of_dominant_rows_is_reported_once():
    data = PEOPLE.assign(
        age=PEOPLE.age.mask(PEOPLE.index < 2, 9999), y=PEOPLE.y.shift(1, fill_value=-999)
    )
    outcome, age = (f.message for f in problem("age + log(age):age", data).findings)
    assert outcome.startswith("One row dominates 'y': data row 1 holds -999,")
    assert age.startswith("2 rows dominate 'age'")


def test_a_rare_category_and_a_long_tail_dominate_nothing():
    data = PEOPLE.assign(rare=5 * (PEOPLE.index == 0), cost=np.exp(PEOPLE.before / 2))
    assert not problem("rare + cost", data).findings
