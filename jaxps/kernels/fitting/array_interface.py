"""The public fits, on plain arrays."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_choice, check_count
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.fitting.regression import Arrays, Fit, fit
from jaxps.kernels.inputs import check_shape, regression_inputs, row_vectors

_SOLVERS = ("auto", "newton", "lbfgs")


def _binomial(link: str, solver: str, given: tuple[ArrayLike | None, ...]) -> Fit:
    check_choice("solver", solver, _SOLVERS)
    x, d, weights, offset, penalty = given
    arrays = Arrays(*regression_inputs(jnp.asarray(x), jnp.asarray(d), weights))
    (rows, width), dtype = arrays.x.shape, arrays.x.dtype
    if offset is not None:
        arrays = arrays._replace(offset=row_vectors(rows, offset=offset)[0].astype(dtype))
    if penalty is not None:
        if not is_traced(penalty) and not (np.asarray(penalty) >= 0).all():
            raise InputError(f"penalty must be zero or more, not {penalty!r}.")
        values = jnp.asarray(penalty, dtype)
        if values.ndim:
            check_shape("penalty", values, (width,), f"a number, or ({width},) for the columns")
        arrays = arrays._replace(penalty=values)
    return fit(link, arrays, solver)


def fit_logit(
    x: ArrayLike,
    d: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    solver: str = "auto",
    offset: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
) -> Fit:
    """Fit a logistic regression by weighted maximum likelihood.

    The model is P(d = 1) = 1 / (1 + exp(−x′β − offset)).

    Args:
        x: The (n, k) design matrix, with its intercept.
        d: The (n,) response: 0 or 1, or a fraction between them (Papke and Wooldridge, 1996).
        weights: The (n,) non-negative row weights; by default ones. A count acts like that many
            copies of the row.
        solver: `"newton"`, `"lbfgs"`, or `"auto"` for the faster at this number of columns.
        offset: The (n,) known part of the linear predictor.
        penalty: The λ of a ridge penalty, Σ λ β² / 2, against the weighted mean of the
            log-likelihood. The columns are not standardised. A number spares the intercept, and
            (k,) values give each column its own.

    Returns:
        A `Fit`, whose coefficients are differentiable in every array. Its status is `SEPARATED`
            if the likelihood has no maximum.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> [round(float(b), 2) for b in ps.kernels.fit_logit(x, d).coef]
        [-1.1, 2.2]
    """
    return _binomial("logit", solver, (x, d, weights, offset, penalty))


def fit_probit(
    x: ArrayLike,
    d: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    solver: str = "auto",
    offset: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
) -> Fit:
    """Fit a probit regression by weighted maximum likelihood.

    The model is P(d = 1) = Φ(x′β + offset), where Φ is the standard normal distribution function.

    Args:
        x: The (n, k) design matrix, with its intercept.
        d: The (n,) response: 0 or 1, or a fraction between them (Papke and Wooldridge, 1996).
        weights: The (n,) row weights, as in `fit_logit`.
        solver: `"newton"`, `"lbfgs"`, or `"auto"` for the faster at this number of columns.
        offset: The (n,) known part of the linear predictor.
        penalty: The λ of a ridge penalty, as in `fit_logit`.

    Returns:
        A `Fit`, as in `fit_logit`.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> [round(float(b), 2) for b in ps.kernels.fit_probit(x, d).coef]
        [-0.67, 1.35]
    """
    return _binomial("fractional probit", solver, (x, d, weights, offset, penalty))


def fit_multinomial(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, arms: int | None = None
) -> Fit:
    """Fit a multinomial logit by weighted maximum likelihood.

    The model is P(d = a) ∝ exp(x′βₐ), with β₀ = 0.

    Args:
        x: The (n, k) design matrix, with its intercept.
        d: The (n,) response, from 0 to arms − 1.
        weights: The (n,) row weights, as in `fit_logit`.
        arms: The number of values of the response. By default it is read from `d`, but it must be
            given if `d` is traced.

    Returns:
        A `Fit` with (k, arms − 1) coefficients, a column for the log odds of each later arm against
            arm 0. They are differentiable in `x` and `weights`.

    Examples:
        >>> x, d = np.ones((7, 1)), np.array([0, 1, 1, 2, 2, 2, 2])
        >>> fit = ps.kernels.fit_multinomial(x, d, arms=3)
        >>> [round(float(odds), 2) for odds in np.exp(fit.coef)[0]]
        [2.0, 4.0]
    """
    inputs = regression_inputs(x, d, weights)
    if arms is None:
        if is_traced(d):
            raise InputError("Give arms=, the number of values of d, when d is traced.")
        # Counted, not taken from the largest, so that a stray code is invalid and not 999 arms.
        arms = max(len(np.unique(np.asarray(d))), 2)
    return fit("multinomial", Arrays(*inputs), "newton", check_count("arms", arms, 2))


def wls(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> Fit:
    """Fit a linear regression by weighted least squares.

    The coefficients are β = (X′WX)⁻¹ X′Wy.

    Args:
        x: The (n, k) design matrix, with its intercept.
        y: The (n,) response.
        weights: The (n,) row weights, as in `fit_logit`.

    Returns:
        A `Fit`, whose coefficients are differentiable in all three arguments. Its status is
            `SINGULAR` if the columns are collinear.

    Examples:
        >>> x, y = np.column_stack([np.ones(4), [0, 1, 2, 3]]), np.array([1.0, 3, 5, 7])
        >>> [round(float(b), 2) for b in ps.kernels.wls(x, y).coef]
        [1.0, 2.0]
    """
    return fit("identity", Arrays(*regression_inputs(x, y, weights)))
