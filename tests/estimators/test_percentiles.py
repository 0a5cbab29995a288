"""Weights and scores that are cut at percentiles, and strata on one arm."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.inference.draws import schemes
from jaxps.kernels.outcomes.quantiles import interpolated_quantiles
from tests import brute
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = frame(0, 300)
X, D, Y = np.column_stack([np.ones(300), ROWS.a, ROWS.b]), ROWS.d.to_numpy(), ROWS.y.to_numpy()
BOTH = {"trim": ps.Percentiles(5, 95), "cap": ps.Percentiles(10, 90), "stabilize": True}


def by_definition(rows):
    x, d, y = X[rows], D[rows], Y[rows]
    p = brute.scores(x, d)
    kept = (p >= np.percentile(p[d == 1], 5) - 1e-12) & (p <= np.percentile(p[d == 0], 95) + 1e-12)
    p, d, y = p[kept], d[kept], y[kept]
    w = np.where(d, d.mean() / p, (1 - d.mean()) / (1 - p))
    w = w.clip(*np.percentile(w, [10, 90]))
    return np.average(y, weights=w * d) - np.average(y, weights=w * (1 - d))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 4)), min_size=1), st.integers(0, 40))
def test_counts_are_repeated_rows(pairs, step):
    values, counts = np.array([*pairs, (0, 1)], float).T
    found = interpolated_quantiles(values, counts, np.array([step / 40]))
    assert_allclose(found, np.quantile(np.repeat(values, counts.astype(int)), step / 40), atol=1e-9)


def test_the_estimate_and_its_draws_find_their_own_percentiles(x64):
    result = ps.estimate(ROWS, MODEL, "y", inference=ps.Bootstrap(3), **BOTH)
    assert result.effect == pytest.approx(by_definition(np.arange(300)))
    on_arrays = jax.jit(ps.Estimator(**BOTH))(ps.Sample(X, D, Y))
    assert float(on_arrays.value) == pytest.approx(result.effect)
    plan = schemes.equal_plan(np.pad(D, (0, 20)), np.pad(np.ones(300), (0, 20)), None, False)
    for number, drawn in enumerate(result.draws):
        counts = schemes.draw_counts(plan, "ordinary", schemes.key_words(0), number, int)
        assert drawn == pytest.approx(by_definition(np.repeat(np.arange(300), counts[:300])))


def test_subgroups_keep_the_weights_of_the_whole_and_analytic_errors_their_limits():
    rows = ROWS.assign(side=ROWS.a > 0)
    found = ps.estimate(
        rows, MODEL, "y", by="side", cap=ps.Percentiles(0, 90), inference="analytic"
    )
    assert_allclose(found.subgroups[1].weights, found.weights * rows.side)
    fixed = ps.estimate(rows, MODEL, "y", cap=found.weights.max(), inference="analytic")
    assert_allclose(found.confint(), fixed.confint())


@pytest.mark.parametrize(("on", "arm"), [("treated", 1), ("control", 0)])
def test_strata_are_cut_on_one_arm(on, arm):
    method = ps.Stratify(7, on=on)
    found = ps.estimate(ROWS, MODEL, "y", method=method, estimand="att", inference=None)
    p = found.scores
    strata = ROWS.groupby(np.searchsorted(np.quantile(p[arm == D], np.arange(1, 7) / 7), p))
    gaps = [(own.d.sum(), own.y[own.d == 1].mean() - own.y[own.d == 0].mean()) for _, own in strata]
    sizes, effects = np.transpose(gaps)
    assert found.effect == pytest.approx(np.average(effects, weights=sizes))


@pytest.mark.parametrize("ends", [(0.01, 0.99), (99, 5), (-1, 99), (1, 101), ("1", 99)])
def test_what_is_no_pair_of_percentages_is_refused(ends):
    with pytest.raises(ps.InputError, match=r"percentage|low < high"):
        ps.Percentiles(*ends)
