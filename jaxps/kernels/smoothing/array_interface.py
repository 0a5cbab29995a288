"""The smoothers as plain functions of arrays, for use on their own."""

import numbers
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxps.errors import InputError, check_choice
from jaxps.kernels.inputs import row_vectors, valid_rows
from jaxps.kernels.smoothing import smoothers
from jaxps.kernels.smoothing.sorted_rows import sort_donors


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    fit: str, kernel: str, x: Array, y: Array, weights: Array, at: Array, tuning: Array
) -> Array:
    donors = sort_donors(x, y, weights)
    if fit == "nearest":
        predictor = smoothers.neighbor_fit(donors, kernel)
    else:
        predictor = smoothers.local_fit(donors, kernel, fit)
    prediction = smoothers.predict(predictor(tuning), at.ravel())
    usable = prediction.found & valid_rows(weights, x, y) & (tuning > 0)
    return jnp.where(usable, prediction.value, jnp.nan).reshape(at.shape)


def _smooth(
    fit: str,
    kernel: str,
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    tuning: ArrayLike,
    weights: ArrayLike | None,
) -> Array:
    nearest = fit == "nearest"
    check_choice("kernel", kernel, ("uniform", "epanechnikov") if nearest else smoothers.KERNELS)
    x, y, weights = row_vectors(x=x, y=y, weights=weights)
    if isinstance(tuning, numbers.Real):
        if not float(tuning) > 0:
            raise InputError(f"{'k' if nearest else 'bandwidth'} must be positive, not {tuning}.")
        gridded = kernel == "gaussian" and x.shape[0] > smoothers.DENSE_ROWS
        if gridded and not isinstance(x, jax.core.Tracer):
            least = float(jnp.ptp(x)) / smoothers.MAX_WIDTHS
            if float(tuning) < least:
                raise InputError(f"A Gaussian bandwidth must be at least {least:.3g} on this x.")
    return _evaluate(
        fit, kernel, x, y, weights, jnp.asarray(at, x.dtype), jnp.asarray(tuning, x.dtype)
    )


def kernel_smooth(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
) -> Array:
    """The Nadaraya-Watson regression of y on x.

    Args:
        x, y: (n,) data.
        at: where to evaluate, of any shape.
        bandwidth: a positive number, or infinity.
        weights: (n,) non-negative row weights.
        kernel: "epanechnikov" or "gaussian".

    Returns:
        Fitted values shaped like `at`; NaN where no row is within one bandwidth (Epanechnikov) or
        six (Gaussian; four in float32).
    """
    return _smooth("constant", kernel, x, y, at, bandwidth, weights)


def local_linear_smooth(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
) -> Array:
    """The local-linear regression of y on x. The arguments are those of `kernel_smooth`."""
    return _smooth("linear", kernel, x, y, at, bandwidth, weights)


def ridge_smooth(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
) -> Array:
    """The ridged local-linear regression of Seifert and Gasser (2000), stable where x is sparse.

    The arguments are those of `kernel_smooth`.
    """
    return _smooth("ridge", kernel, x, y, at, bandwidth, weights)


def nearest_smooth(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    k: ArrayLike = 1,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "uniform",
) -> Array:
    """The mean of y over the k nearest rows and all that are as near.

    A weight counts as that many rows. `kernel` is "uniform", or "epanechnikov" to favour the
    nearer neighbours. The other arguments are those of `kernel_smooth`.
    """
    return _smooth("nearest", kernel, x, y, at, k, weights)
