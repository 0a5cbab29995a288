"""The public fits, on plain arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_choice, check_count
from jaxps.kernels.arrays import is_traced
from jaxps.kernels.fitting.design import whiten
from jaxps.kernels.fitting.least_squares import regress
from jaxps.kernels.fitting.likelihood import arm_status, maximize, score_status
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.inputs import regression_inputs, valid_rows
from jaxps.kernels.linalg import dot
from jaxps.kernels.status import Status, first_failure, flag
from jaxps.kernels.weights import indicators

_SOLVERS = ("auto", "newton", "lbfgs")


class Fit(NamedTuple):
    """A `Fit` is the named tuple that holds a fitted regression.

    Attributes:
        coef: The (k,) coefficients, or (k, arms − 1) of a multinomial logit. They are NaN unless
            the status is `CONVERGED`.
        status: The code of a `Status`, as an integer array.
        steps: The number of passes over the data.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> ps.Status(int(ps.kernels.fit_logit(x, d).status)).name
        'CONVERGED'
        >>> ps.Status(int(ps.kernels.fit_logit(x, x[:, 1]).status)).name
        'SEPARATED'
    """

    coef: Array
    status: Array
    steps: Array


@partial(jax.jit, static_argnums=(0, 1, 2))
def _classify(link: str, solver: str, arms: int, x: Array, d: Array, weights: Array) -> Fit:
    design, members = whiten(x, weights), indicators(d, arms)
    response = members[1:] if link == "multinomial" else d
    solution = maximize(LINKS[link], solver, design, response, weights, None, None)
    status = first_failure(
        flag(~(valid_rows(weights, x) & members.any(0).all()), Status.INVALID),
        arm_status(d, weights, arms),
        flag((design.transform.diagonal() == 0).any(), Status.SINGULAR),
        score_status(solution, dot(solution.coef, design.columns), d, weights),
        flag(solution.rank < solution.coef.size, Status.SEPARATED),
    )
    coef = dot(solution.coef, design.transform).T
    return Fit(coef * jnp.where(status == 0, 1, jnp.nan), status, solution.steps)


def fit_logit(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, solver: str = "auto"
) -> Fit:
    """Fit a logistic regression by weighted maximum likelihood.

    The model is P(d = 1) = 1 / (1 + exp(−x′β)).

    Args:
        x: The (n, k) design matrix, with its intercept.
        d: The (n,) response, 0 or 1.
        weights: The (n,) non-negative row weights; by default ones. A count acts like that many
            copies of the row.
        solver: `"newton"`, `"lbfgs"`, or `"auto"` for the faster at this number of columns.

    Returns:
        A `Fit`, whose coefficients are differentiable in `x` and `weights`. Its status is
            `SEPARATED` if the likelihood has no maximum.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> [round(float(b), 2) for b in ps.kernels.fit_logit(x, d).coef]
        [-1.1, 2.2]
    """
    check_choice("solver", solver, _SOLVERS)
    return _classify("logit", solver, 2, *regression_inputs(x, d, weights))


def fit_probit(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, solver: str = "auto"
) -> Fit:
    """Fit a probit regression by weighted maximum likelihood.

    The model is P(d = 1) = Φ(x′β), where Φ is the standard normal distribution function.

    Args:
        x: The (n, k) design matrix, with its intercept.
        d: The (n,) response, 0 or 1.
        weights: The (n,) row weights, as in `fit_logit`.
        solver: `"newton"`, `"lbfgs"`, or `"auto"` for the faster at this number of columns.

    Returns:
        A `Fit`, as in `fit_logit`.

    Examples:
        >>> x = np.column_stack([np.ones(8), [0, 0, 0, 0, 1, 1, 1, 1]])
        >>> d = np.array([0, 0, 0, 1, 0, 1, 1, 1])
        >>> [round(float(b), 2) for b in ps.kernels.fit_probit(x, d).coef]
        [-0.67, 1.35]
    """
    check_choice("solver", solver, _SOLVERS)
    return _classify("probit", solver, 2, *regression_inputs(x, d, weights))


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
    return _classify("multinomial", "newton", check_count("arms", arms, 2), *inputs)


@jax.jit
def _wls(x: Array, y: Array, weights: Array) -> Fit:
    design = whiten(x, weights)
    status = first_failure(
        flag(~valid_rows(weights, x, y), Status.INVALID),
        flag((design.transform.diagonal() == 0).any(), Status.SINGULAR),
    )
    coef = dot(regress(design, y, weights).coef, design.transform)
    return Fit(coef * jnp.where(status == 0, 1, jnp.nan), status, jnp.int32(1))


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
    return _wls(*regression_inputs(x, y, weights))
