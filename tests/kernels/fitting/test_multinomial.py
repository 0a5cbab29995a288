import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st

from jaxps import InputError, Status
from jaxps.kernels import fit_multinomial

pytestmark = pytest.mark.usefixtures("x64")
N = 240


def sample(seed, arms=3, n=N):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    utility = x @ rng.normal(0, 0.6, (3, arms)) + rng.gumbel(size=(n, arms))
    return x, 1.0 * utility.argmax(1)


def peer(x, d):
    return sm.MNLogit(d, x).fit(disp=0, tol=1e-12)


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, 1, 1e6]))
def test_counts_act_as_copies_in_statsmodels_at_any_scale_and_order(seed, scale):
    x, d = sample(seed)
    rng = np.random.default_rng(seed)
    counts, order = rng.poisson(1.5, N), rng.permutation(N)
    units = np.array([1, scale, 1])
    fit = fit_multinomial((x * units)[order], d[order], counts[order])
    expected = peer(np.repeat(x, counts, 0), np.repeat(d, counts)).params
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.coef * units[:, None], expected, rtol=0, atol=1e-8)


def test_five_arms_on_more_rows_than_one_block():
    x, d = sample(1, arms=5, n=5000)
    np.testing.assert_allclose(fit_multinomial(x, d).coef, peer(x, d).params, rtol=0, atol=1e-8)


def test_derivatives_under_jit_and_vmap_match_differences():
    x, d = sample(2)
    rng = np.random.default_rng(0)
    weights, probe = rng.uniform(0.5, 2, (2, N)), rng.normal(size=(3, 2))
    along_x, along_w = rng.normal(size=x.shape), rng.normal(size=N)

    def value(x, w):
        return (fit_multinomial(x, d, w).coef * probe).sum()

    in_x, in_w = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (None, 0)))(x, weights)
    for w, by_x, by_w in zip(weights, in_x, in_w, strict=True):
        up, down = (value(x + h * along_x, w + h * along_w) for h in (1e-5, -1e-5))
        slope = np.sum(by_x * along_x) + by_w @ along_w
        np.testing.assert_allclose(slope, (up - down) / 2e-5, rtol=1e-6)


def test_each_failure_has_its_status_and_no_numbers():
    x, d = sample(3)
    a, ones = x[:, 1], np.ones(N)

    def with_last(column):
        return np.column_stack([x[:, :2], column])

    cases = [
        (Status.SEPARATED, x, np.digitize(a, [-0.5, 0.5]), ones),
        (Status.SEPARATED, x, np.where(a > 1, 2, d % 2), ones),
        (Status.SEPARATED, x, np.where(a > 1, 0, 1 + d % 2), ones),
        (Status.SEPARATED, with_last((a > 0.5) & (d != 1)), d, ones),
        (Status.SINGULAR, with_last(2 * a), d, ones),
        (Status.EMPTY_ARM, x, d, 1.0 * (d != 1)),
        (Status.INVALID, x, np.where(a > 2, 0.5, d), ones),
        (Status.INVALID, x, d + 1, ones),
        (Status.INVALID, x, d, np.where(a > 2, -1, ones)),
        (Status.INVALID, with_last(np.where(a > 2, np.nan, x[:, 2])), d, ones),
    ]
    for status, *inputs in cases:
        fit = fit_multinomial(*inputs, arms=3)
        assert Status(int(fit.status)) is status
        assert np.isnan(fit.coef).all()


def test_outer_arms_that_only_meet_the_middle_one_still_have_a_maximum():
    x, _ = sample(4)
    middle = np.arange(N) % 2 == 0
    d = np.where(middle, 1.0, 2 * (x[:, 1] > 0))
    np.testing.assert_allclose(fit_multinomial(x, d).coef, peer(x, d).params, rtol=0, atol=1e-8)


def test_a_traced_response_needs_the_number_of_arms():
    x, d = sample(5)
    with pytest.raises(InputError, match="arms="):
        jax.jit(lambda d: fit_multinomial(x, d))(jnp.asarray(d))
