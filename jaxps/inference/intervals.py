"""Critical values, and confidence intervals from draws, the same in NumPy and in traced code."""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy  # Its parts load when first used, and the normal distribution needs none.
from jax import Array

from jaxps.kernels.arrays import as_array, namespace, on_host
from jaxps.kernels.linalg import dot

_DEGREE = 48


class Level(NamedTuple):
    """A confidence level.

    Attributes:
        series: the logarithm of Student's critical value, as a Chebyshev series in 2 / df − 1.
            JAX has no such quantile, so traced code needs this. One term gives the normal's.
    """

    value: Array | float
    series: Array | None = None

    @classmethod
    def traced(cls, level: float, student: bool) -> "Level":
        if not student:
            return cls(level, as_array(np.full(1, math.log(cls(level).critical_value()))))

        def logarithm(u: np.ndarray) -> np.ndarray:
            return np.log(scipy.special.stdtrit(2 / (u + 1), (1 + level) / 2))

        return cls(level, as_array(np.polynomial.chebyshev.chebinterpolate(logarithm, _DEGREE)))

    @property
    def has_student(self) -> bool:
        return self.series is not None and len(self.series) > 1

    def critical_value(self, df: Array | float = np.inf) -> Array | float:
        """Return Student's quantile at the upper end; for infinite `df`, the normal one."""
        upper = (1 + self.value) / 2
        if on_host(df, upper):
            normal = math.isinf(df) and upper < 1
            return (
                NormalDist().inv_cdf(float(upper)) if normal else scipy.special.stdtrit(df, upper)
            )
        assert self.series is not None
        if not self.has_student:
            return jnp.exp(self.series[0])
        return jnp.exp(dot(self.series, jnp.cos(jnp.arange(_DEGREE + 1) * jnp.arccos(2 / df - 1))))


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
