"""Why exact balance fails, and whether what is recommended in its place can be had."""

import re

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import optimize

import jaxps as ps
from jaxps.data.building import build
from jaxps.data.roles import Request
from jaxps.diagnostics.design.feasibility import explain
from tests.samples import MODEL, frame

ROWS = frame()
RARE = 1.0 * ((ROWS.d == 1) & (ROWS.index < 30))


def explained(rows, fit, estimand="ate", method="ipw"):
    return explain(ps.Estimator(method, estimand, fit=fit), build(rows, Request(MODEL, "y")))


@pytest.mark.parametrize(
    ("b", "fit", "estimand", "words"),
    [
        (RARE, "entropy", "att", "controls the mean of 'b' in the treated rows, which lies"),
        (RARE, "entropy", "ate", "controls the mean of 'b' in the whole sample"),
        (RARE, "tilting", "ate", "each arm to reach the other's means, and no weights"),
        (RARE, "cbps", "ate", ": 'b' predicts the treatment perfectly in some rows"),
        (ROWS.a + RARE, "cbps", "ate", "combination of 'a', 'b' predicts .* in some rows"),
        (ROWS.a + RARE, "cbps", "att", "means of 'a', 'b' in the treated rows all at once"),
        (ROWS.b + 10 * ROWS.d, "cbps", "ate", ": 'b' predicts the treatment perfectly, so"),
        (ROWS.a + ROWS.d, "entropy", "att", "combination of 'a', 'b' predicts .* perfectly, so"),
    ],
)
def test_names_the_covariates_at_fault(b, fit, estimand, words):
    assert re.search(words, explained(ROWS.assign(b=b), fit, estimand))


def test_recommends_nothing_that_would_be_refused():
    assert "estimand=" not in explained(ROWS.assign(b=ROWS.b + 10 * ROWS.d), "entropy")
    rare = ROWS.assign(b=RARE)
    assert "Use estimand='atc', or estimand='ato'" in explained(rare, "cbps")
    assert "Use estimand='atc', or fewer" in explained(rare, "cbps", method="nearest")
    assert "Use fewer" in explained(rare, "cbps", method="ipw3")


@given(st.integers(0, 1000))
def test_recommends_what_a_linear_program_finds_feasible(seed):
    rng = np.random.default_rng(seed)
    d = np.arange(30) % 2
    a, b = rng.normal(size=(2, 30)) * (1 + d) + rng.uniform(0, 3) * d
    x = np.column_stack([np.ones(30), a, b])

    def solvable(rows, goal, least=0):
        zeros = np.zeros(len(rows))
        return optimize.linprog(zeros, A_eq=rows.T, b_eq=goal, bounds=(least, None)).success

    feasible = {
        "estimand='att'": solvable(x[d == 0], x[d == 1].mean(0)),
        "estimand='atc'": solvable(x[d == 1], x[d == 0].mean(0)),
        "fit='entropy'": all(solvable(x[d == arm], x.mean(0)) for arm in (0, 1)),
        "fit='cbps'": solvable(x * (2 * d - 1)[:, None], np.zeros(3), 1),
    }
    message = explained({"d": d, "a": a, "b": b, "y": a}, "tilting")
    assert {remedy: remedy in message for remedy in feasible} == feasible
