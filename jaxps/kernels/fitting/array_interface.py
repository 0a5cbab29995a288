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
    """A fitted regression: (k,) coefficients, a `Status`, and the passes over the data.

    The coefficients are NaN unless the status is `CONVERGED`.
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
    """Fit P(d = 1) = 1 / (1 + exp(−x'β)) by weighted maximum likelihood.

    Args:
        x: (n, k) design, with its intercept.
        d: (n,) response, 0 or 1.
        weights: (n,) non-negative row weights; a count acts like that many copies of the row.
        solver: "newton", "lbfgs", or "auto" for the faster at this width.

    Returns:
        A `Fit`, whose coefficients are differentiable in `x` and `weights`.
    """
    check_choice("solver", solver, _SOLVERS)
    return _classify("logit", solver, 2, *regression_inputs(x, d, weights))


def fit_probit(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, solver: str = "auto"
) -> Fit:
    """Fit P(d = 1) = Φ(x'β) by weighted maximum likelihood, with the arguments of `fit_logit`."""
    check_choice("solver", solver, _SOLVERS)
    return _classify("probit", solver, 2, *regression_inputs(x, d, weights))


def fit_multinomial(
    x: ArrayLike, d: ArrayLike, weights: ArrayLike | None = None, *, arms: int | None = None
) -> Fit:
    """Fit P(d = a) ∝ exp(x'βₐ), with β₀ = 0, by weighted maximum likelihood.

    Args:
        x: (n, k) design, with its intercept.
        d: (n,) response, from 0 to arms - 1.
        weights: (n,) non-negative row weights; a count acts like that many copies of the row.
        arms: how many values the response has. It is read from `d`, unless that is traced.

    Returns:
        A `Fit` with (k, arms - 1) coefficients, for the log odds of arms 1, 2, ... against arm 0.
        They are differentiable in `x` and `weights`.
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
    """Fit a weighted least-squares regression: β = (X'WX)⁻¹ X'Wy.

    Args:
        x: (n, k) design, with its intercept.
        y: (n,) response.
        weights: (n,) non-negative row weights.

    Returns:
        A `Fit`, whose coefficients are differentiable in all three arguments.
    """
    return _wls(*regression_inputs(x, y, weights))
