"""A first attempt at a fit, with no QR, no Hessian and no safeguard, which says when to doubt it.

It is for a batch of samples, each with a design of its own. Those in doubt are left to `whiten`
and `maximize`.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import DesignMatrix, gram, rotated, sum_over_rows
from jaxps.kernels.fitting.links import BINARY_LINKS, LINKS, Link
from jaxps.kernels.fitting.newton import Optimum, derivatives, newton
from jaxps.kernels.linalg import by_precision, dot, inverse_root, safe_divide

# Where rows are separated a pass only halves the gradient, so the tolerance is out of reach.
_PASSES = {8: 30, 4: 14}
# With so few coefficients a Hessian costs less than the passes that it saves.
_NARROW, _STEPS = 3, 9


def whiten_quickly(x: Array, weights: Array, *, keep_ties: bool = False) -> DesignMatrix:
    """Whiten by the cross-products. The result is NaN if the columns are too nearly collinear."""
    moments = gram(DesignMatrix(x.T, x), weights / weights.sum())
    scales = safe_divide(1, jnp.sqrt(moments.diagonal()))
    root = inverse_root(moments * scales * scales[:, None])
    whole = ((root.diagonal() != 0) == (moments.diagonal() != 0)).all()
    accurate = whole & (abs(root).max() < by_precision(x.dtype, 1e4, 30))
    return rotated(x, jnp.where(accurate, root * scales, jnp.nan), keep_ties)


def maximize_quickly(link: Link, design: DesignMatrix, response: Array, weights: Array) -> Optimum:
    """Search by BFGS, from the fit of an intercept alone and in the coordinates of its Hessian."""
    shares, classes = weights / weights.sum(), response.shape[:-1]
    level = jnp.zeros(classes, weights.dtype)
    if link in [LINKS[name] for name in BINARY_LINKS]:
        level = link.quantile((shares * response).sum())
    # The columns are orthonormal, so their means are the constant's coordinates.
    start = level[..., None] * _sums(design.columns, shares)

    if start.size <= _NARROW:
        found = newton(partial(derivatives, link, design, response, shares), start, most=_STEPS)
        return found._replace(converged=found.converged & (found.rank == start.size))
    curvature = link.derivatives(level[..., None] + jnp.zeros_like(response), response)[1]
    curvature = (shares * curvature).sum(-1)
    root = inverse_root(curvature) if classes else lax.rsqrt(curvature)

    def coef_at(position: Array) -> Array:
        return start + (dot(root.T, position.reshape(start.shape)) if classes else root * position)

    def mean_gradient(position: Array, passes: Array) -> Array:
        def total(part: DesignMatrix, w: Array, response: Array) -> Array:
            slope = link.derivatives(part.predictor(coef_at(position)), response)[0]
            return _sums(part.columns, w * slope)

        found = sum_over_rows(total, design, shares, response)
        return dot(root, found).ravel() if classes else root * found

    tolerance, most = by_precision(start.dtype, 1e-11, 2e-5), _PASSES[start.dtype.itemsize]
    zeros = jnp.zeros(start.size, start.dtype)
    search = bfgs(mean_gradient, zeros, tolerance, lambda going, passes: going & (passes < most))
    converged = (search.error <= tolerance) & (abs(search.step).max() <= 100 * tolerance)
    return Optimum(coef_at(search.answer), search.passes, converged, jnp.int32(start.size))


def _sums(columns: Array, weights: Array) -> Array:
    """Return Σ w x. As a product of a matrix and a vector, XLA adds one number at a time."""
    return (weights[..., None, :] * columns).sum(-1)
