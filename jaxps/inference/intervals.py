"""Critical values, and confidence intervals from draws, the same in NumPy and in traced code."""

from statistics import NormalDist

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy  # Its parts load when first used, and the normal distribution needs none.
from jax import Array

from jaxps.kernels.arrays import as_array, namespace, on_host
from jaxps.kernels.linalg import dot

_SERIES_DEGREE = 48


def student_series(level: float) -> Array:
    """Return the log critical value as a Chebyshev series in 2 / df − 1, which JAX can use."""
    series = np.polynomial.chebyshev.chebinterpolate(
        lambda u: np.log(scipy.special.stdtrit(2 / (u + 1), (1 + level) / 2)), _SERIES_DEGREE
    )
    return as_array(series)


def critical_value(
    df: Array | float, level: Array | float, series: Array | None = None
) -> Array | float:
    """Return Student's quantile at an interval's upper end; for infinite `df`, the normal one."""
    upper = (1 + level) / 2
    if on_host(df, level):
        normal = np.isinf(df) and upper < 1
        return NormalDist().inv_cdf(float(upper)) if normal else scipy.special.stdtrit(df, upper)
    if series is None:
        return jax.scipy.special.ndtri(upper)
    return jnp.exp(dot(series, jnp.cos(jnp.arange(len(series)) * jnp.arccos(2 / df - 1))))


def bootstrap_interval(
    kind: str, estimate: Array, draws: Array, level: Array | float, acceleration: Array | float = 0
) -> tuple[Array, Array]:
    """Return the ends of a "percentile", "basic" or "bca" (Efron, 1987) interval.

    Failed draws are NaN, and are left out.
    """
    xp = namespace(estimate, draws)
    tails = xp.stack([(1 - level) / 2, (1 + level) / 2])
    if kind == "bca":
        special = scipy.special if xp is np else jax.scipy.special
        count = (~xp.isnan(draws)).sum()
        below = ((draws < estimate).sum() + (draws <= estimate).sum()) / 2
        bias = special.ndtri(xp.clip(below, 0.5, count - 0.5) / count)
        z = bias + special.ndtri(tails)
        tails = special.ndtr(bias + z / xp.maximum(1 - acceleration * z, 1e-6))
    low, high = xp.nanquantile(draws, tails)
    return (2 * estimate - high, 2 * estimate - low) if kind == "basic" else (low, high)
