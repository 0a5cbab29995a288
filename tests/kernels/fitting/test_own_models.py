"""Offsets, penalties and fractions in the public fits, and `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import jaxps as ps
from jaxps.kernels import fit_logit, fit_probit, minimize
from jaxps.kernels.fitting import descent
from tests.samples import arrays

pytestmark = pytest.mark.usefixtures("x64")
X, D, Y, _, ONES, _ = arrays()
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, len(D))


@pytest.mark.parametrize(("fit", "link"), [(fit_logit, "Logit"), (fit_probit, "Probit")])
def test_fractions_and_an_offset_give_the_quasi_likelihood_fit(fit, link):
    shares, offset = np.clip(Y / 5, 0, 1), 0.4 * D - 1
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    expected = sm.GLM(shares, X, family, offset, var_weights=WEIGHTS).fit(tol=1e-13).params
    assert_allclose(fit(X, shares, WEIGHTS, offset=offset).coef, expected, 1e-6)
    assert fit(X, shares + 0.5, WEIGHTS, offset=offset).status == ps.Status.INVALID


def test_a_ridge_spares_the_intercept_and_serves_collinear_and_separating_columns():
    x = np.c_[X, X[:, 1], 30 * D]
    coef = np.asarray(fit_logit(x, D, WEIGHTS, penalty=0.05).coef)
    slopes = (WEIGHTS * (D - special.expit(x @ coef))) @ x / WEIGHTS.sum()
    assert_allclose(slopes, np.r_[0, 0.05 * coef[1:]], atol=1e-10)
    assert fit_logit(x, D, WEIGHTS, penalty=[0, 1, 1, 1, 0]).status == ps.Status.SEPARATED
    with pytest.raises(ps.InputError, match="zero or more"):
        fit_logit(X, D, penalty=-1)


def test_derivatives_in_the_penalty_the_offset_and_the_weights_match_differences():
    def slope(t):
        return fit_logit(X, D, WEIGHTS + t * X[:, 2], offset=t * Y, penalty=0.05 + t).coef[1]

    assert_allclose(jax.grad(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, 1e-6)


def cross_entropy(x):
    return lambda b: optax.sigmoid_binary_cross_entropy(x @ b["slopes"] + b["level"], D)


START = {"level": 0.0, "slopes": np.zeros(2)}


@pytest.mark.parametrize(("optimizer", "units"), [(None, [1e4, 1e-2]), (optax.adam(0.05), [1, 1])])
def test_any_optimiser_gives_the_minimum_and_its_derivatives(optimizer, units):
    def found(weights):
        fit = minimize(cross_entropy(X[:, 1:] * units), START, weights, optimizer=optimizer)
        return fit.coef["slopes"][0] * units[0]

    expected = jax.value_and_grad(lambda w: fit_logit(X, D, w).coef[1])(WEIGHTS)
    for ours, theirs in zip(jax.value_and_grad(found)(WEIGHTS), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


def test_many_parameters_need_no_hessian(monkeypatch):
    monkeypatch.setattr(descent, "_DENSE", 2)

    def slope(fit):
        return jax.grad(lambda y: fit(y).coef[1])(Y)

    found = slope(lambda y: minimize(lambda b: (y - X @ b) ** 2, np.zeros(3)))
    assert_allclose(found, slope(lambda y: ps.kernels.wls(X, y)), atol=1e-9)


@pytest.mark.parametrize(
    ("x", "options", "status"),
    [
        (X[:, 1:], {"optimizer": optax.sgd(1e-3), "steps": 20}, "NOT_CONVERGED"),
        (X[:, [1, 1]], {}, "SINGULAR"),
        (np.c_[X[:, 1], D * (X[:, 2] > 1)], {}, "NOT_CONVERGED"),
    ],
)
def test_a_point_that_is_no_minimum_has_no_derivative(x, options, status):
    def level(weights):
        fit = minimize(cross_entropy(x), START, weights, **options)
        return fit.coef["level"], fit.status

    slopes, found = jax.grad(level, has_aux=True)(ONES)
    assert ps.Status(int(found)).name == status
    assert np.isnan(slopes).all()


def test_a_loss_must_have_a_value_for_each_row():
    with pytest.raises(ps.InputError, match="one value a row"):
        minimize(lambda b: jnp.mean((Y - b) ** 2), 0.0)
    with pytest.raises(ps.InputError, match="Optax optimiser"):
        minimize(lambda b: (Y - b) ** 2, 0.0, optimizer=optax.adam)


def test_float32_finds_no_minimum_where_the_loss_only_levels_off():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 3)), np.arange(40) < 4])
    d = np.append([1, 0, 1, 0], rng.integers(2, size=36))
    weights = rng.poisson(1, (300, 40)) * np.append([0, 1, 0, 1], np.ones(36))
    with jax.enable_x64(False):
        x, d = jnp.asarray(x), jnp.asarray(d)

        def status(weights):
            return minimize(lambda b: jnp.logaddexp(0, x @ b) - d * (x @ b), np.zeros(5), weights)[
                1
            ]

        assert jax.vmap(status)(weights).all()
