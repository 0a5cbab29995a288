"""The kernels for times to an event and for quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps import kernels
from tests import brute
from tests.samples import followed

pytestmark = pytest.mark.usefixtures("x64")

ROWS = followed(n=60, rounded=0)
TIME, KIND, D = (ROWS[name].to_numpy(float) for name in ("t", "cause", "d"))


@jax.jit
def everything(time, kind, d, w):
    return jnp.stack(
        [
            kernels.kaplan_meier(time, kind > 0, 5.0, w),
            kernels.cumulative_incidence(time, kind, 5.0, w, cause=2),
            kernels.restricted_mean(time, kind, 9.5, w, cause=1),
            kernels.log_hazard_ratio(time, kind, d, w, ties="breslow", cause=1),
            kernels.weighted_quantile(time, 0.4, w),
            kernels.log_hazard_ratio(time, kind > 0, d, w),
        ]
    )


def by_definition(w):
    return [
        1 - brute.incidence(TIME, 1 * (KIND > 0), w, 5),
        brute.incidence(TIME, KIND, w, 5, cause=2),
        brute.restricted_mean(TIME, KIND, w, 9.5),
        *brute.cox(TIME, KIND == 1, D, w, "breslow"),
        brute.quantile(TIME, w, 0.4),
        *brute.cox(TIME, KIND > 0, D, w),
    ]


@given(st.integers(0, 10**6))
def test_weights_in_any_order_give_the_definitions(seed):
    rng = np.random.default_rng(seed)
    w, order = rng.exponential(size=60) * (rng.random(60) > 0.2), rng.permutation(60)
    found = everything(TIME[order], KIND[order], D[order], w[order])
    assert_allclose(found, by_definition(w), rtol=1e-9, atol=1e-11)


@given(st.integers(0, 10**6))
def test_counts_are_repeated_rows(seed):
    """But for Efron's method, which counts tied rows whatever they weigh."""
    picks = np.random.default_rng(seed).integers(60, size=60)
    counted = everything(TIME, KIND, D, 1.0 * np.bincount(picks, minlength=60))
    repeated = everything(TIME[picks], KIND[picks], D[picks], np.ones(60))
    assert_allclose(counted[:-1], repeated[:-1], rtol=1e-9, atol=1e-11)


def test_statsmodels_agrees_without_weights():
    found = everything(TIME, KIND, D, np.ones(60))
    curve = sm.SurvfuncRight(TIME, KIND > 0)
    assert_allclose(found[0], curve.surv_prob[curve.surv_times <= 5][-1])
    assert_allclose(found[5], sm.PHReg(TIME, D, KIND > 0, ties="efron").fit().params[0], rtol=1e-8)


def test_gradients_are_those_of_the_definitions():
    rng = np.random.default_rng(0)
    w, direction = rng.exponential(size=60) + 0.1, rng.normal(size=60)
    slopes = jax.jit(jax.jacrev(everything, 3))(TIME, KIND, D, w) @ direction
    ends = [by_definition(w + step * direction) for step in (1e-5, -1e-5)]
    assert_allclose(np.delete(slopes, 4), np.delete(np.subtract(*ends), 4) / 2e-5, rtol=1e-5)


def test_invalid_data_give_nan():
    ones, first = np.ones(60), np.arange(60) == 0
    assert np.isnan(everything(TIME, KIND, D, ones - 2 * first)).all()
    assert np.isnan(everything(TIME, KIND, D, 0 * ones)).all()
    assert np.isnan(np.delete(everything(np.where(first, -1.0, TIME), KIND, D, ones), 4)).all()
    # An arm without events, and one whose events all come after the other has left.
    assert np.isnan(everything(TIME, KIND * D, D, ones)[5])
    assert np.isnan(everything(TIME + 100 * D, KIND, D, ones)[5])


def test_a_curve_that_reaches_zero_keeps_its_gradient():
    def area(w):
        return kernels.restricted_mean(jnp.array([1.0, 2, 4]), jnp.ones(3), 10, w)

    value, slopes = jax.jit(jax.value_and_grad(area))(jnp.ones(3))
    assert_allclose([value, *slopes], [7 / 3, -4 / 9, -1 / 9, 5 / 9])


@pytest.mark.slow
def test_simulate_studies_the_kernels_with_their_errors():
    def design(key, n):
        keys = jax.random.split(key, 4)
        x = jax.random.normal(keys[0], (n,))
        d = jax.random.bernoulli(keys[1], jax.nn.sigmoid(x / 2))
        # The treatment halves the hazard, and the covariate confounds nothing.
        time, end = (jax.random.exponential(k, (n,)) for k in keys[2:])
        time, end = time * (1 + d), 3 * end
        y = jnp.column_stack([jnp.minimum(time, end), time < end, time])
        return ps.Sample(jnp.column_stack([jnp.ones(n), x]), d, y)

    def effects(sample):
        (time, event, uncensored), d = sample.y.T, sample.d
        score = jax.nn.sigmoid(sample.x @ kernels.fit_logit(sample.x, d, sample.weights).coef)
        w = kernels.propensity_weights(score, d, sample.weights)
        one, zero = (kernels.weighted_quantile(uncensored, 0.5, w * a) for a in (d, 1 - d))
        return jnp.stack([kernels.log_hazard_ratio(time, event, d, w), one - zero])

    truth = np.log([0.5, 2])
    study = ps.simulate(design, {"both": effects}, 500, 3000, inference="analytic", truth=truth)
    low, high = np.moveaxis(study.intervals["both"], -1, 0)
    assert_allclose(((low < truth) & (truth < high)).mean(0), 0.95, atol=0.02)
