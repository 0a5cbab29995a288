"""The ways to fit a score, against their defining equations."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxps as ps
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.pipeline import SharedSolutions
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import as_arrays
from tests.samples import LALONDE, MODEL, arrays, frame

pytestmark = pytest.mark.usefixtures("x64")

CASES = [
    ("entropy", "ate"),
    ("tilting", "ate"),
    ("cbps", "ate"),
    ("entropy", "att"),
    ("cbps", "atc"),
    ("firth", "ate"),
]
ESTIMATORS = [ps.Estimator("ipw", estimand, fit=fit) for fit, estimand in CASES]


@jax.jit
def fitted(sample):
    pipelines = list(map(pipeline_of, ESTIMATORS))
    fits = SharedSolutions(pipelines, prepare(pipelines, as_arrays(sample)))
    return [
        (effect_of(one.estimates), one.weighted.weights) for one in map(fits.evaluate, pipelines)
    ]


def effects(sample):
    return np.array([effect.value for effect, _ in fitted(sample)])


def counted(seed=0):
    return arrays(seed)._replace(weights=np.random.default_rng(seed).poisson(1.5, 150) * 1.0)


def defined_weights(fit, estimand, x, d, w):
    def root(residual):
        found = optimize.root(lambda b: x.T @ (w * residual(x @ b)), np.zeros(3), tol=1e-13)
        assert np.abs(found.fun).max() < 1e-8
        return x @ found.x

    def firth(index):
        p = special.expit(index)
        inverse = np.linalg.inv(x.T @ (x * (w * p * (1 - p))[:, None]))
        return d - p + p * (1 - p) * (x @ inverse * x).sum(1) * (0.5 - p)

    def inverse_own(index):
        return 1 / special.expit(np.where(d > 0, index, -index))

    if fit == "firth":
        return inverse_own(root(firth))
    if estimand != "ate":
        target = d if estimand == "att" else 1 - d
        return np.where(target, 1, np.exp(root(lambda i: target - (1 - target) * np.exp(i))))
    if fit == "cbps":
        return inverse_own(root(lambda i: (2 * d - 1) * inverse_own(i)))
    base = fit == "tilting"
    return sum(
        arm * (base + np.exp(root(lambda i, arm=arm: arm * (base + np.exp(i)) - 1)))
        for arm in (d, 1 - d)
    )


def test_weights_solve_their_equations():
    x, d, _, _, w, _ = sample = counted()
    for case, (_, weights) in zip(CASES, fitted(sample), strict=True):
        assert_allclose(weights, w * defined_weights(*case, x, d, w), rtol=1e-7, err_msg=str(case))


def reachable(x, w, arm, target):
    rows = x[(arm > 0) & (w > 0)]
    return optimize.linprog(0 * rows[:, 0], A_eq=rows.T, b_eq=np.average(x, 0, w * target)).success


@given(st.integers(0, 1000))
@example(157)
def test_balance_is_exact_unless_a_linear_program_finds_it_impossible(seed):
    x, d, _, _, w, _ = sample = counted(seed)
    att, atc = reachable(x, w, 1 - d, d), reachable(x, w, d, 1 - d)
    everyone = reachable(x, w, d, 1) and reachable(x, w, 1 - d, 1)
    feasible = [everyone, att and atc, True, att, atc]
    for (fit, estimand), possible, found in zip(CASES, feasible, fitted(sample), strict=False):
        effect, weights = found
        assert effect.status == (ps.Status.CONVERGED if possible else ps.Status.INFEASIBLE)
        if not possible:
            continue
        treated, control = (np.average(x, 0, weights * arm) for arm in (d, 1 - d))
        assert_allclose(treated, control, atol=1e-8, rtol=0)
        if (fit, estimand) != ("cbps", "ate"):
            target = {"ate": 1, "att": d, "atc": 1 - d}[estimand]
            assert_allclose(treated, np.average(x, 0, w * target), atol=1e-8, rtol=0)


@given(st.integers(0, 1000))
def test_counts_equal_repeated_rows_in_any_order(seed):
    sample, rows = arrays(seed), np.random.default_rng(seed).integers(0, 150, 150)
    repeated = jax.tree.map(lambda values: values[rows], sample)
    weighted = sample._replace(weights=1.0 * np.bincount(rows, minlength=150))
    assert_allclose(effects(weighted), effects(repeated), rtol=1e-8)


@given(st.integers(-8, 8), st.floats(-1e3, 1e3))
def test_the_columns_scale_does_not_matter(power, shift):
    sample = counted()
    moved = sample._replace(x=(sample.x + np.array([0, shift, 0])) * [1, 10.0**power, 3])
    assert_allclose(effects(moved), effects(sample), rtol=1e-8)


@pytest.mark.slow
def test_gradients_equal_finite_differences():
    sample, rng = counted(), np.random.default_rng(1)
    x, w = rng.normal(size=(150, 3)) * [0, 1, 1], rng.random(150) * sample.weights

    def along(step):
        moved = sample._replace(x=sample.x + step * x, weights=sample.weights + step * w)
        return jax.numpy.stack([effect.value for effect, _ in fitted(moved)])

    expected = (along(1e-5) - along(-1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.jacfwd(along))(0.0), expected, rtol=1e-5)


def test_separation_is_infeasible_but_has_a_penalized_fit():
    x, _, _, _, w, _ = sample = arrays()
    d = 1.0 * (x[:, 1] > 0)
    *balancing, (firth, weights) = fitted(sample._replace(d=d))
    for effect, _ in balancing:
        assert effect.status == ps.Status.INFEASIBLE
        assert np.isnan(effect.value)
    assert firth.status == ps.Status.CONVERGED
    assert_allclose(weights, defined_weights("firth", "ate", x, d, w), rtol=1e-7)


def test_a_level_that_the_target_lacks_gets_no_weight():
    sample = arrays()
    level = (np.arange(150) < 30) * (1 - sample.d)
    x = np.column_stack([sample.x[:, :2], level])
    effect, weights = fitted(sample._replace(x=x))[CASES.index(("entropy", "att"))]
    assert effect.status == ps.Status.CONVERGED
    assert weights @ level < 1e-8


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"fit": "entropi"}, "Did you mean 'entropy'"),
        ({"fit": "cbps", "link": "probit"}, "link='probit'"),
        ({"fit": "tilting", "estimand": "ato"}, "estimand='ato'"),
        ({"fit": "entropy", "trim": "crump"}, "no single score for trim="),
        ({"fit": "tilting", "shrink": "fixed"}, "no single score for shrink="),
        ({"fit": "entropy", "method": "nearest"}, "no single score for method='nearest'"),
        ({"fit": "firth", "method": "ra"}, "uses no score"),
        ({"fit": "firth", "method": "average"}, "method='average'"),
        ({"fit": "cbps", "score": "p"}, "supplied"),
    ],
)
def test_other_combinations_are_refused_by_name(options, named):
    with pytest.raises(ps.InputError, match=named):
        ps.estimate(frame().assign(p=0.5), MODEL, "y", **options)


def test_balancing_needs_the_intercept():
    with pytest.raises(ps.InputError, match="intercept"):
        ps.estimate(frame(), "d ~ 0 + a + b", "y", fit="entropy")


def test_arrays_without_an_intercept_are_invalid_for_a_balancing_fit():
    sample = arrays()
    x = np.column_stack([sample.x[:, 1] ** 2, sample.x[:, 1:]])
    *balancing, (firth, _) = fitted(sample._replace(x=x))
    assert [effect.status for effect, _ in balancing] == [ps.Status.INVALID] * 5
    assert firth.status == ps.Status.CONVERGED
    # Indicators of every level stand in for it.
    level = 1.0 * (sample.x[:, 2] > 0)
    with_levels = np.column_stack([sample.x[:, 1], level, 1 - level])
    with_constant = np.column_stack([sample.x[:, :2], level])
    found, expected = (effects(sample._replace(x=x)) for x in (with_levels, with_constant))
    assert_allclose(found, expected, rtol=1e-8, equal_nan=False)


def test_arms_that_agree_far_from_the_target_are_described_as_such():
    rng = np.random.default_rng(0)
    rows = frame()
    rows["b"] = np.where(rows.d, rng.exponential(5, len(rows)), rng.uniform(-1, 1, len(rows)))
    rows["y"] = 10 * rows.d * rows.b + rng.normal(size=len(rows))
    with pytest.warns(ps.JaxpsWarning) as caught:
        ps.estimate(rows, MODEL, "y", fit="cbps")
    (message,) = (str(w.message) for w in caught if "Imbalance" in str(w.message))
    assert "the adjusted arms agree on b, but both lie" in message
    # Entropy balancing is infeasible here, since the controls cannot reach the sample's mean.
    assert rows.b.mean() > rows.b[rows.d == 0].max()
    assert "entropy" not in message


def test_an_infeasible_fit_is_explained():
    rows = frame()
    rows["b"] = rows.a + rows.b / 100 + rows.d * (rows.index > 20) / 4
    with pytest.raises(ps.EstimationError, match="means of 'a', 'b' in the treated rows"):
        ps.estimate(rows, MODEL, "y", fit="entropy", estimand="att")


@pytest.mark.slow
def test_an_infeasible_draw_is_a_counted_failure():
    rows = frame()
    controls = np.flatnonzero(rows.d == 0)[:2]
    rows["b"] = 1.0 * (rows.index.isin(controls) | ((rows.d == 1) & (rows.index < 60)))
    with pytest.warns(ps.JaxpsWarning) as caught:
        result = ps.estimate(rows, MODEL, "y", fit="entropy", estimand="att", inference="bootstrap")
    assert any("infeasible" in str(warning.message) for warning in caught)
    assert result.n_failed_draws == np.isnan(result.draws).sum()
    # A draw misses both controls with a chance of e⁻².
    assert abs(result.n_failed_draws / 1000 - np.exp(-2)) < 0.035


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize(
    ("fit", "estimand", "effect", "std_error"),
    [
        # From WeightIt 1.7.0; for CBPS, from SciPy's root of the stacked equations.
        ("entropy", "att", 1275.48635784, 697.383994),
        ("firth", "ate", -3906.87906536, 2930.150319),
        ("cbps", "ate", -393.123513483, 783.2655993),
    ],
)
def test_lalonde_agrees_with_peers(lalonde, fit, estimand, effect, std_error):
    result = ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", fit=fit, estimand=estimand)
    assert_allclose([result.effect, result.std_error], [effect, std_error], rtol=1e-6)


@pytest.mark.slow
def test_lalonde_has_no_entropy_weights_for_the_ate(lalonde):
    with pytest.raises(ps.EstimationError, match=r"treated rows the means of .* estimand='att'"):
        ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", fit="entropy")


@pytest.mark.coverage
def test_bootstrap_errors_agree_with_the_sandwich():
    rows, options = frame(), ps.Bootstrap(400, stratify=False)
    methods = dict(zip(map(str, CASES), ESTIMATORS, strict=True))
    drawn = ps.compare(rows, MODEL, "y", methods, inference=options).tidy()
    sandwich = ps.compare(rows, MODEL, "y", methods, inference="analytic").tidy()
    pd.testing.assert_series_equal(drawn.estimate, sandwich.estimate)
    assert_allclose(drawn.std_error, sandwich.std_error, rtol=0.15)
