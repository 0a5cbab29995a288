"""Setting out from a nearby fit, as every bootstrap draw and leave-one-out fit does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.design import Design, unpack
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.linalg import by_precision, dot, invert, weighted_mean


class Start(NamedTuple):
    """A fit, and what refits under other weights can reuse from it.

    Attributes:
        coef: (k,) on the whitened columns.
        table: (n, k + k(k+1)/2) each row's part in the gradient and the Hessian at `coef`.
        bend: (k, k, k) the mean Hessian's own derivative.
        root: (k, k) a preconditioner for L-BFGS, if the design is too large for a table.
    """

    coef: Array
    table: Array | None = None
    bend: Array | None = None
    root: Array | None = None


def start_from(link: Link, design: Design, d: Array, weights: Array, coef: Array) -> Start:
    design, weights, coef = lax.stop_gradient((design, weights, coef))
    if design.products is None:
        hessian = derivatives(link, design, d, weights, coef)[1] / weights.sum()
        identity = jnp.eye(design.width, dtype=coef.dtype)
        factor = jnp.linalg.cholesky(hessian + 1e-4 * jnp.diagonal(hessian).mean() * identity)
        return Start(coef, root=jax.scipy.linalg.solve_triangular(factor, identity, lower=True))
    index = dot(coef, design.columns)
    (slope, curvature), (_, change) = jax.jvp(
        lambda eta: link.derivatives(eta, d), (index,), (jnp.ones_like(index),)
    )
    table = jnp.hstack([(design.columns * slope).T, design.products * curvature[:, None]])
    bend = dot(design.columns * (weights * change / weights.sum()), design.products)
    return Start(coef, table, unpack(bend.T, design.width))


def recentred(
    link: Link, design: Design, d: Array, weights: Array, coef: Array, basis: Array
) -> Array:
    """A submodel's start, with its intercept moved so that the mean score is near the mean of d.

    Where the treatment is rare, Newton's method would spend its first passes on that alone.
    """
    mean = weighted_mean(link.score(dot(coef, design.columns)).p, weights)
    gap = link.quantile(weighted_mean(d, weights)) - link.quantile(mean)
    constant = dot(dot(basis, weighted_mean(design.columns, weights)), basis)
    return coef + jnp.clip(jnp.nan_to_num(gap), -5, 5) * constant


def first_step(start: Start, weights: Array) -> tuple[Array, Array]:
    """A step of Chebyshev's third-order method, and the likelihood's slope along it.

    The rows' derivatives at the start are known, so it costs one matrix product and no link.
    """
    assert start.table is not None
    assert start.bend is not None
    width = len(start.coef)
    totals = dot(weights, start.table) / weights.sum()
    gradient, hessian = totals[:width], unpack(totals[width:], width)
    inverse, _ = invert(hessian, by_precision(weights.dtype, 1e-9, 1e-7))
    step = dot(inverse, gradient)
    correction = dot(inverse, dot(dot(start.bend, step), step)) / 2
    # The series is trusted only while its terms fall.
    step -= jnp.where(dot(correction, correction) < dot(step, step) / 4, correction, 0)
    step /= jnp.maximum(1, jnp.linalg.norm(step) / 4)
    return step, jnp.abs(dot(gradient, step))
