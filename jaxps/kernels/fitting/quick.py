"""A first attempt at a fit, with no QR, no Hessian and no safeguard, which says when to doubt it.

It is for a batch of samples, each with a design of its own. Those in doubt are left to `whiten`
and `maximize`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.fitting.bfgs import bfgs
from jaxps.kernels.fitting.design import (
    DesignMatrix,
    column_products,
    gram,
    rotated,
    sum_over_rows,
    unpack,
)
from jaxps.kernels.fitting.links import LINKS, Link
from jaxps.kernels.fitting.newton import Optimum, newton
from jaxps.kernels.linalg import by_precision, dot, inverse_root, own_sums, safe_divide, stored

# Where rows are separated a pass only halves the gradient, so the tolerance is out of reach.
_PASSES = {8: 26, 4: 14}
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
    """Search from a guess, by BFGS in the coordinates of a guess at the Hessian."""
    shares, classes = weights / weights.sum(), response.shape[:-1]
    start, curvature = _guess(link, design.columns, response, shares)

    def sums(coef: Array, *, curved: bool) -> list[Array]:
        def total(part: DesignMatrix, w: Array, response: Array) -> list[Array]:
            slope, bend = link.derivatives(part.predictor(coef), response)
            if not curved:
                return [own_sums(part.columns, w * slope)]
            slope, bend = stored((w * slope, w * bend))
            return [own_sums(part.columns, slope), own_sums(column_products(part.columns), bend)]

        return sum_over_rows(total, design, shares, response)

    if start.size <= _NARROW and not classes:

        def mean_derivatives(coef: Array) -> tuple[Array, Array]:
            gradient, upper = sums(coef, curved=True)
            return gradient, unpack(upper, design.width)

        # The guess is a step from zero, which is halved if it overshoots.
        first = start, curvature * (start * start).sum()
        found = newton(mean_derivatives, jnp.zeros_like(start), first=first, most=_STEPS)
        return found._replace(converged=found.converged & (found.rank == start.size))
    root = inverse_root(curvature) if classes else lax.rsqrt(curvature)

    def coef_at(position: Array) -> Array:
        return start + (dot(root.T, position.reshape(start.shape)) if classes else root * position)

    def mean_gradient(position: Array, passes: Array) -> Array:
        (found,) = sums(coef_at(position), curved=False)
        return dot(root, found).ravel() if classes else root * found

    tolerance, most = by_precision(start.dtype, 1e-9, 2e-5), _PASSES[start.dtype.itemsize]
    zeros = jnp.zeros(start.size, start.dtype)
    search = bfgs(mean_gradient, zeros, tolerance, lambda going, passes: going & (passes < most))
    converged = (search.error <= tolerance) & (abs(search.step).max() <= 100 * tolerance)
    return Optimum(coef_at(search.answer), search.passes, converged, jnp.int32(start.size))


def _guess(link: Link, columns: Array, response: Array, shares: Array) -> tuple[Array, Array]:
    """Return coefficients, and the mean curvature there.

    They are the linear discriminant's for a logit or a probit, and otherwise an intercept's.
    """
    # The columns are orthonormal, so their means are the constant's coordinates.
    first, share = response.reshape(-1, len(shares))[0], (shares * response).sum(-1)
    constant, treated = own_sums(columns, shares * jnp.where(np.c_[[True, False]], 1, first))
    if link == LINKS["exponential"]:
        slope, members = (dot(a, shares) for a in link.derivatives(0 * response, response))
        return jnp.log1p(slope / members) * constant, slope + members
    if link == LINKS["multinomial"]:
        level = jnp.log(share / (1 - share.sum()))
        return jnp.outer(level, constant), jnp.diag(share) - jnp.outer(share, share)
    level, variance = link.quantile(share), share * (1 - share)
    gain = link.derivatives(level, jnp.ones_like(level))[0] / (1 - share)
    slopes = treated - share * constant
    unexplained = jnp.maximum(1 - (slopes * slopes).sum() / variance, 0.3)
    # The slope of the chance in the index.
    density = variance * (gain if link == LINKS["probit"] else 1)
    start = level * lax.rsqrt(unexplained) * constant + slopes / (density * unexplained)
    return start, gain * density * (1 if link == LINKS["balancing"] else unexplained)
