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
    at, tuning = jnp.asarray(at, x.dtype), jnp.asarray(tuning, x.dtype)
    return _evaluate(fit, kernel, x, y, weights, at, tuning)


def kernel_smooth(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    bandwidth: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    kernel: str = "epanechnikov",
) -> Array:
    """Evaluate the Nadaraya-Watson kernel regression of y on x.

    The fit at a point a is the mean of y, with each row's weight multiplied by K((x − a) / h).

    Args:
        x: The (n,) values of the regressor, such as propensity scores.
        y: The (n,) responses.
        at: The points at which to evaluate the fit, in any shape.
        bandwidth: The kernel's scale h, in the units of `x`: a positive number, or infinity.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        kernel: `"epanechnikov"` or `"gaussian"`.

    Returns:
        The fits, shaped like `at`. They are NaN if the data are invalid, and where no row is within
            one bandwidth (Epanechnikov) or six (Gaussian; four in float32).

    Examples:
        >>> x, y = np.array([0.0, 1, 2, 3]), np.array([0.0, 1, 4, 9])
        >>> [round(float(v), 2) for v in ps.kernels.kernel_smooth(x, y, np.array([0.5, 9]), 2.0)]
        [1.16, nan]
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
    """Evaluate the local-linear regression of y on x.

    The fit at a point a is the height there of a least-squares line, with each row's weight
    multiplied by K((x − a) / h).

    Args:
        x: The (n,) values of the regressor, such as propensity scores.
        y: The (n,) responses.
        at: The points at which to evaluate the fit, in any shape.
        bandwidth: The kernel's scale h, in the units of `x`: a positive number, or infinity.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        kernel: `"epanechnikov"` or `"gaussian"`.

    Returns:
        The fits, shaped like `at`, with NaN as in `kernel_smooth`.

    Examples:
        >>> x, y = np.array([0.0, 1, 2, 3]), np.array([0.0, 1, 4, 9])
        >>> round(float(ps.kernels.local_linear_smooth(x, y, 0.5, 2.0)), 2)
        0.64
    """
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
    """Evaluate the local-linear ridge regression of Seifert and Gasser (2000).

    The fit at a point a is ȳ + (a − x̄) Sxy / (Sxx + r·h·|a − x̄|), where the means and the centred
    sums of products are weighted by K((x − a) / h). The ridge keeps it stable where x is sparse; r
    is 5/16 for Epanechnikov's kernel, K(u) = ¾(1 − u²), and 1/√8 for the normal density.

    Args:
        x: The (n,) values of the regressor, such as propensity scores.
        y: The (n,) responses.
        at: The points at which to evaluate the fit, in any shape.
        bandwidth: The kernel's scale h, in the units of `x`: a positive number, or infinity.
        weights: The (n,) non-negative row weights; by default ones. Zero leaves a row out.
        kernel: `"epanechnikov"` or `"gaussian"`.

    Returns:
        The fits, shaped like `at`, with NaN as in `kernel_smooth`.

    Examples:
        >>> x, y = np.array([0.0, 1, 2, 3]), np.array([0.0, 1, 4, 9])
        >>> round(float(ps.kernels.ridge_smooth(x, y, 0.5, 2.0)), 2)
        0.72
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
    """Average y over the k nearest neighbours in x, and over all rows that are as near.

    Args:
        x: The (n,) values of the regressor, such as propensity scores.
        y: The (n,) responses.
        at: The points at which to evaluate the fit, in any shape.
        k: The number of neighbours.
        weights: The (n,) non-negative row weights; by default ones. A weight counts as that many
            rows.
        kernel: `"uniform"`, or `"epanechnikov"` to favour the nearer neighbours.

    Returns:
        The fits, shaped like `at`. They are NaN if the data are invalid.

    Examples:
        >>> x, y = np.array([0.0, 1, 2, 3]), np.array([0.0, 1, 4, 9])
        >>> round(float(ps.kernels.nearest_smooth(x, y, 1.2, k=2)), 2)
        2.5
    """
    return _smooth("nearest", kernel, x, y, at, k, weights)
