import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import example, given, settings, strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import special

import jaxps as ps
from jaxps.kernels import Status, fit_logit, fit_probit, propensity_weights, shrink, wls
from jaxps.kernels.fitting.links import LINKS
from tests import brute
from tests.samples import arrays

pytestmark = pytest.mark.usefixtures("x64")
FITS = [(fit_logit, sm.Logit), (fit_probit, sm.Probit)]


@pytest.mark.parametrize(("fit", "peer"), FITS)
def test_agrees_with_statsmodels_on_dollars_beside_their_squares(fit, peer, lalonde):
    f = lalonde.astype(float)
    x = np.column_stack([f.age * 0 + 1, f.age, f.age**2, f.educ, f.black, f.re74, f.re74**2])
    scale = x.max(0)
    expected = peer(f.treat, x / scale).fit(disp=0, tol=1e-12, maxiter=100).params / scale
    assert_allclose(fit(x, f.treat.values).coef, expected, rtol=1e-8)


def test_wls_agrees_with_statsmodels():
    x, _, y, *_ = arrays()
    w = np.random.default_rng(0).exponential(size=len(y))
    assert_allclose(wls(x, y, w).coef, sm.WLS(y, x, w).fit().params, rtol=1e-10)


@given(seed=st.integers(0, 10**6), scale=st.floats(-8, 8), shift=st.floats(0, 1e4))
def test_row_order_scale_and_counts(seed, scale, shift):
    x, d, *_ = arrays(seed)
    rng = np.random.default_rng(seed)
    counts, order = rng.multinomial(len(d), np.full(len(d), 1 / len(d))), rng.permutation(len(d))
    coef = fit_logit(x, d, counts).coef
    repeated = np.repeat(np.arange(len(d)), counts)[order]
    moved = (x + np.array([0, shift, 0])) * [1, 10**scale, 1]
    assert_allclose(moved @ fit_logit(moved[repeated], d[repeated]).coef, x @ coef, atol=1e-8)


@settings(max_examples=150)
@example(seed=387, link="logit")
@example(seed=5807, link="probit")
@example(seed=6602, link="logit")
@given(seed=st.integers(0, 10**6), link=st.sampled_from(["logit", "probit"]))
def test_heavy_tails_and_wild_weights_converge_or_are_separated(seed, link):
    from scipy.optimize import linprog

    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(150), rng.standard_cauchy((150, 2))])
    d = 1.0 * (rng.random(150) < special.expit(x @ rng.normal(scale=2, size=3)))
    w = np.exp(rng.normal(scale=2, size=150))
    fit = (fit_logit if link == "logit" else fit_probit)(x, d, w)
    signed = x * (2 * d - 1)[:, None]
    separable = -linprog(-signed.sum(0), -signed, np.zeros(150), bounds=(-1, 1)).fun > 1e-6
    assert fit.status == (Status.SEPARATED if separable else Status.CONVERGED)
    if not separable:
        log_cdf = special.log_expit if link == "logit" else special.log_ndtr
        nearby = fit.coef * (1 + 1e-4 * rng.normal(size=(20, 3)))
        assert (log_cdf(nearby @ signed.T) @ w < log_cdf(signed @ fit.coef) @ w).all()


def test_statuses():
    x, d, y, *_ = arrays()
    rare = (d == 1) & (np.arange(150) < 12)
    cases = [
        (x, 1.0 * (x[:, 1] > 0), Status.SEPARATED),
        (np.column_stack([x[:, :2], rare]), d, Status.SEPARATED),
        (x[:, [0, 1, 1]], d, Status.SINGULAR),
        (x, 0 * d, Status.EMPTY_ARM),
        (x, 2 * d, Status.INVALID),
        (np.where(x > 2, np.nan, x), d, Status.INVALID),
    ]
    for design, response, status in cases:
        for fit in (fit_logit(design, response), fit_probit(design, response)):
            assert fit.status == status
            assert np.isnan(fit.coef).all()
    assert wls(x[:, [0, 1, 1]], y).status == Status.SINGULAR
    assert wls(x, y, -np.ones(150)).status == Status.INVALID


def test_wrong_shapes_are_named():
    x, d, *_ = arrays()
    with pytest.raises(ps.InputError, match=r"weights has shape \(3,\)"):
        fit_logit(x, d, np.ones(3))
    with pytest.raises(ps.InputError, match="x has shape"):
        wls(d, d)


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    x, d, y, _, w, _ = arrays()
    check_grads(
        lambda x, w: fit_probit(x, d, w).coef, (x, w), 2, ["rev"], eps=1e-5, atol=1e-4, rtol=1e-4
    )
    check_grads(lambda x, y, w: wls(x, y, w).coef, (x, y, w), 1)


def test_vmap_equals_a_loop_and_traces_once():
    x, d, *_ = arrays()
    counts = np.random.default_rng(1).poisson(1.0, (4, 150)).astype(float)
    batched = jax.jit(jax.vmap(chex.assert_max_traces(lambda w: fit_logit(x, d, w).coef, 1)))
    assert_allclose(batched(counts), [brute.binary_fit(x, d, w).params for w in counts], rtol=1e-8)
    assert_allclose(batched(2 * counts), batched(counts), rtol=1e-10)


def test_lbfgs_on_a_wide_design():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 119))])
    d = 1.0 * (rng.random(2000) < special.expit(x[:, 1] - x[:, 2]))
    expected = sm.Logit(d, x).fit(disp=0).params
    assert_allclose(fit_logit(x, d, solver="lbfgs").coef, expected, atol=1e-9)


def test_probit_derivatives_hold_far_into_the_tails():
    index = np.array([-1e3, -40, -30.1, -29.9, -8, 0, 5, 25])
    slope, curvature = LINKS["probit"].derivatives(jnp.asarray(index), jnp.ones(8))
    mills = np.sqrt(2 / np.pi) / special.erfcx(-index / np.sqrt(2))
    assert_allclose(slope, mills, rtol=1e-10)
    assert_allclose(curvature, mills * (mills + index), rtol=1e-7)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 3e-6)])
def test_the_probit_agrees_with_scipy_throughout(dtype, rtol):
    index = np.linspace(-7, 7, 2801).astype(dtype)
    exact = index.astype(float)
    q, p = jax.jit(LINKS["probit"].scores)(index)
    assert_allclose([p, q], special.ndtr([exact, -exact]), rtol=rtol)
    slope, _ = jax.jit(LINKS["probit"].derivatives)(index, np.ones_like(index))
    assert_allclose(slope, np.sqrt(2 / np.pi) / special.erfcx(-exact / np.sqrt(2)), rtol=rtol)


def test_kernels_follow_the_dtype():
    x, d, *_ = arrays()
    single = fit_logit(x.astype(np.float32), d.astype(np.int8)).coef
    assert single.dtype == np.float32
    assert_allclose(single, fit_logit(x, d).coef, rtol=1e-4)


def test_weights_and_shrinkage():
    p, d = np.array([0.2, 0.5, 0.8, 0.9]), np.array([1, 0, 0, 0])
    assert_allclose(propensity_weights(p, d), [5, 2, 5, 10])
    assert_allclose(propensity_weights(p, d, estimand="att", cap=5), [1, 1, 4, 5])
    assert_allclose(propensity_weights(p, d, estimand="atc"), [4, 1, 1, 1])
    assert_allclose(propensity_weights(p, d, estimand="ato"), [0.8, 0.5, 0.8, 0.9])
    assert_allclose(propensity_weights(p, d, stabilize=True), [1.25, 1.5, 3.75, 7.5])
    assert_allclose(shrink(p, d, 0.2), 0.8 * p + 0.05)
