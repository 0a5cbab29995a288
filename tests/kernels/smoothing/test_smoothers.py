import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.kernels import kernel_smooth, local_linear_smooth, nearest_smooth, ridge_smooth
from tests import brute

pytestmark = pytest.mark.usefixtures("x64")
SMOOTHERS = {"constant": kernel_smooth, "linear": local_linear_smooth, "ridge": ridge_smooth}


def tied(seed, n=90):
    rng = np.random.default_rng(seed)
    x = rng.choice(rng.random(n // 3), n)
    weights = rng.poisson(1.0, n) * (rng.random(n) + 0.3 if seed % 2 else 1.0)
    return x, 5 + rng.normal(size=n), weights, np.append(x[:20], rng.uniform(-0.1, 1.1, 20))


@pytest.mark.parametrize("fit", SMOOTHERS)
@given(seed=st.integers(0, 10**6), h=st.sampled_from([1e-4, 0.01, 0.05, 0.3, 5.0, np.inf]))
def test_epanechnikov_with_ties_zero_weights_and_empty_windows(fit, seed, h):
    x, y, w, at = tied(seed)
    expected = brute.smooth(brute.local(fit, "epanechnikov", h), x, y, w, at)
    assert_allclose(SMOOTHERS[fit](x, y, at, h, w), expected, rtol=1e-8)


@pytest.mark.parametrize("fit", SMOOTHERS)
@given(seed=st.integers(0, 10**6), h=st.sampled_from([0.08, 0.3, 5.0, np.inf]))
def test_gaussian(fit, seed, h):
    x, y, w, at = tied(seed)
    expected = brute.smooth(brute.local(fit, "gaussian", h), x, y, w, at)
    assert_allclose(SMOOTHERS[fit](x, y, at, h, w, kernel="gaussian"), expected, rtol=1e-8)


@pytest.mark.parametrize("kernel", ["uniform", "epanechnikov"])
@given(seed=st.integers(0, 10**6), k=st.sampled_from([1, 2, 3, 7, 40, 1000]))
def test_nearest(kernel, seed, k):
    x, y, w, at = tied(seed)
    expected = brute.smooth(brute.nearest(k, kernel), x, y, w, at)
    assert_allclose(nearest_smooth(x, y, at, k, w, kernel=kernel), expected, rtol=1e-8)


def crowded(n):
    """Most scores within a hair of zero, and a sparse tail, as on the LaLonde data."""
    rng = np.random.default_rng(0)
    x = np.minimum(np.exp(rng.normal(-8, 2.5, n)), rng.uniform(0.3, 0.9, n))
    y = 2e4 * (1 - x) + rng.normal(0, 7e3, n)
    return x, y, rng.poisson(1.0, n), np.concatenate([x[:60], np.sort(x)[-60:], rng.random(60)])


@pytest.mark.parametrize("n", [5_000, 40_000])
def test_no_cancellation_where_scores_crowd(n):
    x, y, w, at = crowded(n)
    for h in (1e-7, 1e-4, 0.01, 0.5):
        expected = brute.smooth(brute.local("linear", "epanechnikov", h), x, y, w, at)
        assert_allclose(local_linear_smooth(x, y, at, h, w), expected, rtol=1e-8)


@pytest.mark.parametrize("fit", ["constant", "ridge"])
def test_the_fast_gaussian_is_within_its_stated_error(fit):
    x, y, w, at = crowded(5_000)
    for h in (2e-4, 0.003, 0.06, 2.0, np.inf):
        expected = brute.smooth(brute.local(fit, "gaussian", h), x, y, w, at)
        actual = SMOOTHERS[fit](x, y, at, h, w, kernel="gaussian")
        assert_allclose(actual, expected, rtol=0, atol=1e-6 * y.std())
    with pytest.raises(ps.InputError, match="at least"):
        SMOOTHERS[fit](x, y, at, 1e-6, kernel="gaussian")


def test_the_fast_gaussian_in_a_local_linear_fit():
    x, y, w, at = tied(0, 5_000)
    for h in (0.002, 0.06, np.inf):
        expected = brute.smooth(brute.local("linear", "gaussian", h), x, y, w, at[:20])
        actual = local_linear_smooth(x, y, at[:20], h, w, kernel="gaussian")
        assert_allclose(actual, expected, rtol=0, atol=1e-6 * y.std())


@pytest.mark.slow
def test_the_gradient_in_the_bandwidth_and_the_positions():
    x, y, w, at = tied(0)

    def total(h, bend):
        return ridge_smooth(x + bend * x**2, y, at[:20], h, w).sum()

    slopes = jax.grad(total, (0, 1))(0.3, 0.1)
    steps = [total(0.3 + a, 0.1 + b) - total(0.3 - a, 0.1 - b) for a, b in 1e-7 * np.eye(2)]
    assert_allclose(slopes, np.array(steps) / 2e-7, rtol=1e-5)
