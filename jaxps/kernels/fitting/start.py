"""Setting out from a nearby fit, as every bootstrap draw and leave-one-out fit does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxps.kernels.fitting import rough
from jaxps.kernels.fitting.design import Design
from jaxps.kernels.fitting.links import Link
from jaxps.kernels.fitting.newton import derivatives
from jaxps.kernels.linalg import by_precision, dot, inverse_root, weighted_mean

# On fewer rows, Newton's method costs less than compiling a cheaper one.
ROUGH_ROWS = 1024
# In standard errors: a step this short leaves one pass of Newton's method nothing to follow up.
_LAST_STEP = 3e-4


class Start(NamedTuple):
    """A fit, and what refits under other weights can reuse from it.

    Attributes:
        coef: (k,) on the whitened columns.
        root: (k, k) with root' root near the inverse of the mean Hessian.
        total: the sum of the weights.
        std_error: about that of the fit, in the coordinates that `root` whitens.
        last_step: in standard errors, the step at which a refit may stop; zero for exact refits.
        expansion: None if the design is too large for a table.
    """

    coef: Array
    root: Array | None = None
    total: Array | None = None
    std_error: Array | None = None
    last_step: Array | None = None
    expansion: rough.Expansion | None = None


def start_from(
    link: Link, design: Design, d: Array, weights: Array, coef: Array, last_step: ArrayLike = 0.0
) -> Start:
    design, d, weights, coef = lax.stop_gradient((design, d, weights, coef))
    total = weights.sum()
    shares = weights / total
    gradient, hessian = derivatives(link, design, d, shares, coef)
    # The ridge keeps a direction in which the sample is separated. L-BFGS has only `root` to go by.
    ridge = 1e-4 if design.products is None else by_precision(coef.dtype, 1e-9, 1e-5)
    identity = jnp.eye(design.width, dtype=coef.dtype)
    root = inverse_root(hessian + ridge * jnp.diagonal(hessian).mean() * identity)
    last_step = lax.stop_gradient(jnp.asarray(last_step, coef.dtype))
    start = Start(coef, root, total, jnp.linalg.norm(shares), last_step)
    if design.products is None:
        return start
    about = rough.expand(link, design, d, shares, coef, root, gradient)
    return start._replace(expansion=about)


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


def approach(link: Link, start: Start, d: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A step towards the fit with these weights, the slope along it, and whether it is enough."""
    _, root, total, std_error, last_step, about = start
    assert root is not None and total is not None and about is not None  # noqa: PT018
    assert std_error is not None and last_step is not None  # noqa: PT018
    shares = (weights * (1 / total)).astype(jnp.float32)
    first = rough.first_move(about, shares)
    step, arrived, enough = first.step, jnp.bool(False), jnp.bool(False)
    if len(d) > ROUGH_ROWS:
        enough = last_step * std_error >= rough.RESOLUTION
        tolerance = jnp.where(enough, last_step, _LAST_STEP) * std_error
        tolerance = jnp.maximum(tolerance, rough.RESOLUTION).astype(jnp.float32)
        whole, arrived = rough.settle(link, about, d, shares, first, tolerance)
        step = jnp.where(arrived, whole, step)
    slope, step = jnp.abs(dot(first.gradient, step)), dot(step.astype(root.dtype), root)
    scale = jnp.where(arrived, 1, jnp.minimum(1, 4 / jnp.linalg.norm(step)))
    return scale * step, scale * slope, arrived & enough
