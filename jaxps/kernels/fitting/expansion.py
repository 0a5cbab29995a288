"""Warm starts for refits in traced code: a nearby fit, and its objective's Taylor expansion.

The expansion is in float32, in coordinates in which that fit's mean Hessian is the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.fitting.design import DesignMatrix, column_products, unpack
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.linalg import by_precision, dot, inverse_root, invert, weighted_mean

# A draw with less curvature than this in some direction has lost the rows that determine it.
_FLAT = 1e-3


class Start(NamedTuple):
    """A fit, and what refits under other weights can reuse from it.

    Attributes:
        coef: on the whitened columns.
        root: (k, k) with root' root near the inverse of the mean Hessian.
        table: (n, k + k(k+1)/2) each row's part in the gradient and in the Hessian, over the sum
            of the weights. None if the design is too large for a table.
        third: (k, k, k) the Hessian's own derivative.
        hessian: (k, k) the mean Hessian of a penalised fit, which has none of the three above.
    """

    coef: Array
    root: Array | None = None
    table: Array | None = None
    third: Array | None = None
    hessian: Array | None = None


def start_from(
    link: Link, design: DesignMatrix, response: Array, weights: Array, coef: Array
) -> Start:
    design, response, weights, coef = lax.stop_gradient((design, response, weights, coef))
    shares = weights / weights.sum()
    hessian = derivatives(link, design, response, shares, coef)[1]
    # The ridge keeps a direction in which the sample is separated. BFGS has only `root` to go by.
    ridge = 1e-4 if design.products is None else by_precision(coef.dtype, 1e-9, 1e-4)
    ridged = hessian + ridge * hessian.diagonal().mean() * jnp.eye(coef.size, dtype=coef.dtype)
    root = inverse_root(ridged)
    if design.products is None or coef.ndim > 1:
        return Start(coef, root)
    exact = (dot(root, design.columns), dot(coef, design.columns), response, shares, weights.sum())
    columns, index, response, shares, total = (a.astype(jnp.float32) for a in exact)
    (slope, curvature), (_, change) = jax.jvp(
        lambda index: link.derivatives(index, response), (index,), (jnp.ones_like(index),)
    )
    products = column_products(columns)
    table = jnp.vstack([columns * slope, products * curvature]).T / total
    third = unpack(dot(products, (columns * (shares * change)).T), design.width)
    return Start(coef, root, table, third)


def chebyshev_step(start: Start, weights: Array) -> tuple[Array, Array]:
    """Return a third-order step towards the fit with these weights, and the slope along it.

    The step is s − H⁻¹ T(s, s) / 2, for Newton's step s. It evaluates no link.
    """
    root, width = start.root, len(start.coef)
    assert root is not None
    totals = dot(weights.astype(jnp.float32), start.table)
    gradient, inverse = totals[:width], invert(unpack(totals[width:], width), _FLAT)
    step = dot(inverse, gradient)
    correction = dot(inverse, dot(dot(start.third, step), step)) / 2
    # The series is trusted only while its terms fall.
    step -= jnp.where(dot(correction, correction) < dot(step, step) / 4, correction, 0)
    slope, step = jnp.abs(dot(gradient, step)), dot(step.astype(root.dtype), root)
    scale = jnp.minimum(1, 4 / jnp.linalg.norm(step))
    return scale * step, scale * slope


def recentred(
    link: Link, design: DesignMatrix, d: Array, weights: Array, coef: Array, basis: Array
) -> Array:
    """Move a submodel's intercept so that the mean score is near the mean of d.

    Where the treatment is rare, Newton's method would spend its first passes on that alone.
    """
    mean = weighted_mean(link.scores(dot(coef, design.columns))[1], weights)
    gap = link.quantile(weighted_mean(d, weights)) - link.quantile(mean)
    constant = dot(dot(basis, weighted_mean(design.columns, weights)), basis)
    return coef + jnp.clip(jnp.nan_to_num(gap), -5, 5) * constant
