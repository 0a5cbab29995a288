"""The normal distribution's tail, from one rational function and one exponential.

`erfc` evaluates three approximations for every element and then picks one, and its tail still has
to be divided by the density for a probit's slope.
"""

import math

from jax import Array

from jaxps.kernels.arrays import namespace

# Mills's ratio on [0, ∞), by least squares in its relative error: at most 4e-16 for 64 bits and
# 5e-8 for 32. The highest power comes first. All terms are positive, so none cancels.
_MILLS = {
    64: (
        (1.0, 25.397237325535514, 318.97543687937633, 2552.791951705093, 14211.781289575352,
         56812.31562857279, 162942.67101095273, 324326.9664267383, 409981.3175536631,
         255414.40799398423),
        (1.0, 25.39723732553482, 319.9754368797172, 2578.1891889728327, 14528.756731368483,
         59314.31285674267, 176526.50974216353, 376287.4744475871, 547619.6013160384,
         489719.6257702016, 203791.21274500407),
    ),
    32: (
        (1.0, 8.867390877617925, 37.021934763412105, 82.883830995048, 86.99375753145831),
        (1.0, 8.867404308458752, 38.02075505789035, 91.78587740988655, 121.51386524582225,
         69.41097294180462),
    ),
}  # fmt: skip


def density(t: Array) -> Array:
    return namespace(t).exp(-0.5 * t * t) * (1 / math.sqrt(2 * math.pi))


def mills_ratio(t: Array) -> tuple[Array, Array]:
    """Return the numerator and the denominator of Φ(−t) / φ(t), for t from 0."""
    top, bottom = _MILLS[8 * t.dtype.itemsize]
    return _polynomial(top, t), _polynomial(bottom, t)


def _polynomial(coefficients: tuple[float, ...], t: Array) -> Array:
    total = coefficients[0] * t + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * t + coefficient
    return total
