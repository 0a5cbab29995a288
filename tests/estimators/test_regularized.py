"""`ElasticNet` and `Trained`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxps as ps
from jaxps.estimators.nuisances.folds import dealt_folds
from tests.samples import MODEL, arrays, frame, good_overlap

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning"),
]


def columns(n, k, seed=0):
    """Correlated columns in many units, with a rare one, a constant and a copy."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, k)) + rng.normal(size=(n, 1))
    d = 1.0 * (rng.logistic(size=n) < x[:, 0] - x[:, 1] + x[:, 2] / 2)
    y = d + x[:, 0] + rng.normal(size=n)
    x[:, -3:] = np.c_[np.arange(n) < 3, np.full(n, 0.1), x[:, 0]]
    x *= 10.0 ** rng.integers(-2, 3, k)
    rows = pd.DataFrame(x).add_prefix("x").assign(d=d, y=y)
    return rows, ps.Sample(np.c_[np.ones(n), x], d, y)


def brute_index(sample, penalty, ratio, weights, exempt=()):
    """Minimise over the coefficients' positive and negative parts, on the unweighted scales."""
    x = sample.x[:, np.ptp(sample.x, 0) > 0]
    x = np.c_[np.ones(len(x)), (x - x.mean(0)) / x.std(0)]
    each = penalty * ~np.isin(np.arange(x.shape[1]), [0, *exempt])
    shares, k = weights / weights.sum(), x.shape[1]

    def objective(parts):
        coef = parts[:k] - parts[k:]
        value = shares @ np.logaddexp(0, (1 - 2 * sample.d) * (x @ coef))
        value += each @ (ratio * (parts[:k] + parts[k:]) + (1 - ratio) * coef**2 / 2)
        slope = (shares * (special.expit(x @ coef) - sample.d)) @ x + (1 - ratio) * each * coef
        return value, np.r_[slope + ratio * each, ratio * each - slope]

    options = {"ftol": 0, "gtol": 1e-11, "maxiter": 10**4, "maxcor": 30}
    bounds = [(0, None)] * 2 * k
    parts = optimize.minimize(
        objective, np.zeros(2 * k), jac=True, bounds=bounds, options=options
    ).x
    return x @ (parts[:k] - parts[k:])


def brute_effect(sample, weights, *fit):
    p, d = special.expit(brute_index(sample, *fit, weights)), sample.d
    means = [np.average(sample.y, weights=weights * w) for w in (d / p, (1 - d) / (1 - p))]
    return means[0] - means[1]


SHAPES = [(300, 12, 0.01, 1.0), (60, 90, 0.05, 0.5), (60, 90, 0.5, 0.0)]


@pytest.mark.parametrize(("n", "k", "penalty", "ratio"), SHAPES)
def test_scores_errors_and_draws_follow_the_definition(n, k, penalty, ratio):
    (rows, sample), fit, ones = columns(n, k), ps.ElasticNet(penalty, ratio), np.ones(n)
    result = ps.estimate(rows, "d ~ .", "y", fit=fit, inference="analytic")
    assert_allclose(
        special.logit(result.scores), brute_index(sample, penalty, ratio, ones), atol=1e-5
    )
    influence = jax.grad(lambda w: ps.Estimator(fit=fit)(sample._replace(weights=w)).value)(ones)
    assert np.linalg.norm(influence) == pytest.approx(result.std_error, 1e-6)
    nudge = 0.02 * np.cos(np.arange(n))
    ends = [brute_effect(sample, ones + way * nudge, penalty, ratio) for way in (1, -1)]
    assert influence @ nudge == pytest.approx((ends[0] - ends[1]) / 2, abs=1e-4 * result.std_error)

    key = jax.random.key(0)
    counts = np.asarray(ps.resample(lambda s: s.weights, sample, key, 3))
    expected = [brute_effect(sample, w, penalty, ratio) for w in counts]
    drawn = ps.estimate(rows, "d ~ .", "y", fit=fit, inference=ps.Bootstrap(3)).draws
    traced = jax.jit(lambda s: ps.resample(ps.Estimator(fit=fit), s, key, 3).value)(sample)
    assert_allclose([drawn, traced], [expected] * 2, atol=1e-4 * result.std_error)


def test_draws_in_float32_keep_the_promise():
    (rows, sample), fit = columns(1500, 40), ps.ElasticNet(0.005)
    result = ps.estimate(rows, "d ~ .", "y", fit=fit, inference=ps.Bootstrap(30))
    counts = np.asarray(ps.resample(lambda s: s.weights, sample, jax.random.key(0), 4))
    expected = [brute_effect(sample, w, 0.005, 1) for w in counts]
    assert_allclose(result.draws[:4], expected, atol=1e-4 * result.std_error)


def test_exempt_terms_have_no_penalty():
    rows, sample = columns(300, 12)
    found = ps.weigh(rows, "d ~ . - y", fit=ps.ElasticNet(0.1, exempt=["x1", "x3"])).scores
    assert_allclose(
        special.logit(found), brute_index(sample, 0.1, 1, np.ones(300), [2, 4]), atol=1e-5
    )
    with pytest.raises(ps.InputError, match="not a term"):
        ps.weigh(rows, "d ~ . - y", fit=ps.ElasticNet(exempt=["x99"]))
    with pytest.raises(ps.EstimationError, match="Complete separation"):
        ps.weigh(rows.assign(x1=rows.d), "d ~ . - y", fit=ps.ElasticNet(0.1, exempt="x1"))


def test_cross_validation_finds_the_least_held_out_deviance_on_frames_and_arrays():
    (rows, sample), fit = columns(200, 70), ps.ElasticNet(folds=4)
    result, folds = (
        ps.estimate(rows, "d ~ .", "y", fit=fit),
        dealt_folds(4, sample.d, np.ones(200), None, 0),
    )
    assert np.ptp(np.bincount(folds, sample.d)) <= 1

    def deviance(penalty):
        fits = [brute_index(sample, penalty, 1, 1.0 * (folds != fold)) for fold in range(4)]
        return np.logaddexp(0, (1 - 2 * sample.d) * np.choose(folds, fits)).sum()

    assert np.argmin([deviance(result.penalty * 1e-4 ** (i / 99)) for i in (0, -4, -1, 1, 4)]) == 0
    assert ps.Estimator(fit=fit)(sample).value == pytest.approx(result.effect, 1e-7)
    assert f"lambda = {result.penalty:.3g} by cross-validation" in str(result)
    assert result.to_dict()["penalty"] == result.penalty


def test_folds_keep_clusters_whole():
    cluster = np.arange(150) // 5
    folds = dealt_folds(3, arrays().d, np.ones(150), cluster, 1).reshape(30, 5)
    assert (folds == folds[:, :1]).all()
    assert np.bincount(folds[:, 0]).tolist() == [10] * 3


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_order_units_and_repeated_rows_do_not_matter(seed):
    rng, rows, fit = np.random.default_rng(seed), frame(seed), ps.ElasticNet(0.02, 0.7)
    rows["w"] = rng.integers(1, 4, len(rows))
    repeated = rows.loc[rng.permutation(rows.index.repeat(rows.w))].assign(
        a=lambda f: 1e4 * f.a - 7
    )
    expected = ps.estimate(rows, MODEL, "y", fit=fit, weights="w", inference=None).effect
    assert ps.estimate(repeated, MODEL, "y", fit=fit, inference=None).effect == pytest.approx(
        expected
    )


def test_each_fit_of_a_comparison_or_a_study_keeps_its_own_penalty():
    fits = {"none": "mle", "zero": ps.ElasticNet(0), "all": ps.ElasticNet(5)}
    estimators, rows = {name: ps.Estimator(fit=fit) for name, fit in fits.items()}, frame()
    found = ps.compare(rows, MODEL, "y", estimators, inference=ps.Bootstrap(20))
    assert_allclose(found["zero"].draws, found["none"].draws, atol=1e-5)
    assert found["all"].effect == pytest.approx(rows.groupby("d").y.mean().diff().iloc[1])
    estimators["crude"] = ps.Estimator(score_columns=[0])
    study = ps.simulate(good_overlap, estimators, 100, 4, inference="analytic")
    for one, other in (("zero", "none"), ("all", "crude")):
        assert_allclose(study.intervals[one], study.intervals[other], 1e-6)


def test_the_bias_that_shrinkage_leaves_is_told_and_the_advice_removes_it():
    rows, _ = columns(400, 600)
    found = ps.estimate(rows, "d ~ .", "y", fit=ps.ElasticNet(0.15))
    assert "imbalance" in found.warning_codes
    assert found.confint()[0] > 1
    for outcome, method, exempt in (("y ~ x0", "aipw", []), ("y", "ipw", ["x0"])):
        mended = ps.estimate(
            rows, "d ~ .", outcome, method=method, fit=ps.ElasticNet(0.15, exempt=exempt)
        )
        assert abs(mended.effect - 1) < 3 * mended.std_error


def linear(optimizer=None, steps=40):
    return ps.Trained(
        lambda key, k: jnp.zeros(k), lambda b, x: x @ b, optimizer or optax.lbfgs(), steps
    )


def test_a_trained_logit_is_the_logit_in_every_draw_and_replication():
    fit, draws = linear(optax.sgd(3.0), 200), ps.Bootstrap(20)
    trained, exact = (
        ps.estimate(frame(), MODEL, "y ~ a", method="aipw", fit=one, inference=draws)
        for one in (fit, "mle")
    )
    assert_allclose(trained.draws, exact.draws, atol=1e-5)
    study = ps.simulate(
        good_overlap, {1: ps.Estimator(fit=fit), 2: ps.Estimator()}, 100, 2, inference=draws
    )
    assert_allclose(study.intervals[1], study.intervals[2], 1e-5)


def test_a_trained_score_has_no_derivative_and_is_bootstrapped():
    assert ps.estimate(frame(), MODEL, "y", fit=linear(steps=3)).draws.shape == (1000,)
    with pytest.raises(ps.InputError, match="no analytic standard error"):
        ps.estimate(frame(), MODEL, "y", fit=linear(), inference="analytic")
    estimator, sample = ps.Estimator(fit=linear(optax.adam(0.1))), arrays()
    assert np.isnan(
        jax.grad(lambda w: estimator(sample._replace(weights=w)).value)(np.ones(150))
    ).all()


def test_a_training_that_diverges_or_has_the_wrong_shape_is_refused():
    wild = ps.Trained(lambda key, k: jnp.ones(k), lambda b, x: jnp.exp(x @ b), optax.sgd(1e9), 5)
    with pytest.raises(ps.EstimationError, match="did not converge"):
        ps.estimate(frame(), MODEL, "y", fit=wild, inference=None)
    with pytest.raises(ps.InputError, match="one number a row"):
        ps.weigh(frame(), MODEL, fit=ps.Trained(lambda key, k: 1.0, jnp.multiply, optax.sgd(1)))


@pytest.mark.parametrize(
    "options", [{"link": "probit"}, {"shrink": "cv"}, {"method": "average"}, {"arms": 3}]
)
def test_what_a_penalty_does_not_serve_is_refused(options):
    with pytest.raises(ps.InputError, match=r"lasso|ElasticNet"):
        ps.Estimator(fit="lasso", **options)
