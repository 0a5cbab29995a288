"""Weighted least squares, with implicit derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.kernels.fitting.binary import Fit
from jaxps.kernels.fitting.design import Design, gram, sum_over_rows, whiten
from jaxps.kernels.inputs import regression_inputs, valid_rows
from jaxps.kernels.linalg import dot, invert, safe_divide, solve
from jaxps.kernels.status import Status, first_failure, flag


def cross_products(design: Design, responses: Array, weights: Array) -> tuple[Array, Array]:
    """Σ w x x', (k, k), and Σ w x y' for (m, n) responses, (k, m)."""

    def total(part: Design, w: Array, y: Array) -> tuple[Array, Array]:
        return gram(part, w), dot(part.columns[:, None] * y, w)

    return sum_over_rows(total, design, weights, responses)


@jax.custom_jvp
def regress(design: Design, responses: Array, weights: Array) -> Array:
    """(k, m) coefficients of (m, n) responses. A column without variation gets zero."""
    return solve(*cross_products(design, responses, weights))


@regress.defjvp
def _regress_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    design, responses, weights = primals
    matrix, moments = cross_products(*primals)
    coef = solve(matrix, moments)

    def gradient(columns: Array, responses: Array, weights: Array) -> Array:
        return dot(columns, (weights * (responses - dot(coef.T, columns))).T)

    inputs = (design.columns, responses, weights)
    _, pull = jax.jvp(gradient, inputs, (tangents[0].columns, *tangents[1:]))
    return coef, solve(matrix, pull)


def zero_aliased(design: Design, coef: Array, weights: Array) -> tuple[Array, Array]:
    """Among equally good fits, the one with zero on each original column that is aliased.

    Such fits agree on the weighted rows and differ elsewhere; this is the one that R and Stata
    predict with. Also returns the (k,) mask of aliased columns.
    """
    matrix = jax.lax.stop_gradient(sum_over_rows(gram, design, weights))
    inverse, aliased = invert(matrix)
    # Column j of `null` changes no fitted value, and changes coefficient j.
    null = (jnp.eye(design.width, dtype=coef.dtype) - dot(inverse, matrix)) * aliased
    unit = safe_divide(design.transform, jnp.diagonal(design.transform))
    effect = dot(unit.T, null) * aliased[:, None]
    excess = dot(coef, unit) * aliased
    shift = solve(dot(effect.T, effect), dot(effect.T, excess))
    return coef - dot(null, shift), aliased


@jax.jit
def _wls(x: Array, y: Array, weights: Array) -> Fit:
    design = whiten(x, weights)
    status = first_failure(
        flag(~valid_rows(weights, x, y), Status.INVALID),
        flag((jnp.diagonal(design.transform) == 0).any(), Status.SINGULAR),
    )
    coef = dot(regress(design, y[None], weights)[:, 0], design.transform)
    return Fit(coef * jnp.where(status == 0, 1, jnp.nan), status, jnp.int32(1))


def wls(x: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> Fit:
    """Fit a weighted least-squares regression.

    Args:
        x: (n, k) design, with its intercept.
        y: (n,) response.
        weights: (n,) non-negative row weights.

    Returns:
        A `Fit`, whose coefficients are differentiable in all three arguments.
    """
    return _wls(*regression_inputs(x, y, weights))
