"""Natural splines, against R 4.6.1's splines::ns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from tests.data.helpers import PEOPLE, problem

X = [0, 0, 0, 0, 0, 0, 1, 2, 3.5, 5, 8, 13, 13, 13]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ns(x)", [0.215864849237]),
        ("ns(x, 4)", [0.607025069753, 0.143493255734, 0.190062555606, -0.119694863924]),
        ("ns(x, df=3, intercept=TRUE)", [0.298609187958, 0.433584879304, -0.159251167272]),
    ],
)
def test_the_basis_is_that_of_r_with_ties_on_the_boundary(term, expected):
    matrix = problem(f"{term} - 1", PEOPLE.head(14).assign(x=X)).x.matrix
    assert_allclose(matrix.values[8], expected, atol=1e-11)


def test_it_is_linear_beyond_the_boundary_knots():
    term = "ns(x, knots=c(5, 2), Boundary.knots=c(1, 8)) - 1"
    expected = [[0.157242725508, -0.471728176525, 0.314485451017], [-27 / 14, 11 / 14, 15 / 7]]
    values = problem(term, PEOPLE.head(14).assign(x=X)).x.matrix.values
    assert_allclose(values[[0, -1]], expected, atol=1e-11)


def test_the_scores_are_those_of_glm():
    i = np.arange(1, 201)
    data = {"d": 1 * (np.sin(3 * i) > np.cos(i) ** 2 - 0.4), "x": np.exp(np.cos(i)), "z": i % 7}
    scores = ps.weigh(data, "d ~ ns(x, df=4) + ns(z, 2)").scores
    assert_allclose(
        scores[[0, 1, 2, 199]],
        [0.607634278068, 0.663511656734, 0.296073009273, 0.575704327060],
        rtol=1e-8,
    )


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(age, 0)", "df must be"),
        ("ns(age, knots=c(5))", "must lie between"),
        ("ns(age > 65, 3)", "give knots="),
    ],
)
def test_impossible_knots_are_refused(term, message):
    with pytest.raises(ps.InputError, match=message):
        problem(term)
