"""Regression on one variable: kernel, local-linear, ridge and nearest-neighbour fits.

A smoother maps sorted donors to a `Predictor`, staged like the sums that it reads: first the
tuning value (a bandwidth, a radius, a number of neighbours), then the queries.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxps.kernels.linalg import by_precision, dot, safe_divide, stored
from jaxps.kernels.smoothing import window_sums
from jaxps.kernels.smoothing.sorted_rows import (
    Donors,
    distance_beyond,
    neighbor_distance,
    ranked,
    sum_over_donors,
    take,
)
from jaxps.kernels.smoothing.window_sums import Route, Sums

# The search grids of Frölich (2004).
BANDWIDTHS = np.append(0.01 * 1.2 ** np.arange(29), np.inf)
NEIGHBORS = np.array([*range(1, 22), *range(25, 54, 4), np.inf])

# The peak K(0) of each density, and the ridge constant r of Seifert and Gasser (2000).
KERNELS = {"epanechnikov": (0.75, 5 / 16), "gaussian": (1 / math.sqrt(2 * math.pi), 8**-0.5)}

# The range of the donors over the bandwidth, up to which the Gaussian's lattice reaches.
MAX_WIDTHS = 10_000
# Up to here the dense form, which is exact, is about as fast: see `python -m bench crossovers`.
DENSE_ROWS = 256
# Stands in for an infinite bandwidth; its square is finite in float32.
_HUGE = 1e15


class Prediction(NamedTuple):
    """Fitted values (arbitrary where not `found`) and the kernel-weighted mass behind them."""

    value: Array
    mass: Array
    found: Array


Query = Callable[[Array, Array | None], Prediction]
Predictor = Callable[[Array], Query]


def _constant_fit(sums: Sums, level: Array) -> Prediction:
    mass = sums.plain[0]
    return Prediction(level + safe_divide(sums.with_y[0], mass), mass, sums.found & (mass > 0))


def _linear_fit(sums: Sums, level: Array, ridge: Array | None) -> Prediction:
    """Equation 5 of Frölich (2004). With no ridge, donors at one point fit only that point."""
    flat = _constant_fit(sums, level)
    centre = safe_divide(sums.plain[1], flat.mass)
    spread = sums.plain[2] - sums.plain[1] * centre
    covariation = sums.with_y[1] - sums.with_y[0] * centre
    gap = sums.offset - centre
    rounding = by_precision(gap.dtype, 1e-12, 1e-5) * sums.magnitude
    varies = spread > rounding
    divisor = spread if ridge is None else spread + ridge * jnp.abs(gap)
    value = flat.value + safe_divide(covariation * gap, jnp.where(varies, divisor, 0))
    found = flat.found & (varies | (flat.mass * gap * gap <= rounding) | (ridge is not None))
    return Prediction(value, flat.mass, found)


def choose_route(kernel: str, donors: Donors, linear: bool, widths: float | None) -> Route:
    if kernel != "gaussian":
        return window_sums.windowed(kernel, donors, linear)
    if widths is None or donors.x.shape[0] <= DENSE_ROWS:
        return window_sums.dense(kernel, donors, linear)
    return window_sums.gridded(donors, linear, window_sums.lattice_size(widths))


def local_fit(
    donors: Donors, kernel: str, fit: str, widths: float | None = MAX_WIDTHS
) -> Predictor:
    """A kernel smoother, tuned by its bandwidth.

    Args:
        fit: "constant", "linear" or "ridge"; or "all" for the three, stacked, from the same sums.
        widths: a bound on the donors' range over the bandwidth; None if each query has its own.
    """
    route = choose_route(kernel, donors, fit != "constant", widths)
    peak, constant = KERNELS[kernel]

    def tuned(bandwidth: Array) -> Query:
        # An infinite bandwidth means no local smoothing: the ridge fit too is the regression line.
        ridge = jnp.where(bandwidth < _HUGE, constant / peak * jnp.minimum(bandwidth, _HUGE), 0)
        bandwidth = jnp.minimum(bandwidth, _HUGE)
        sums_at = route(bandwidth)
        fits: dict[str, Callable[[Sums, Array], Prediction]] = {
            "constant": _constant_fit,
            "linear": partial(_linear_fit, ridge=None),
            "ridge": partial(_linear_fit, ridge=ridge),
        }

        def query(at: Array, own: Array | None) -> Prediction:
            sums = sums_at(at, own)
            if fit != "all":
                return fits[fit](sums, donors.level)
            sums = Sums(*map(stored, sums))
            each = [one(sums, donors.level) for one in fits.values()]
            return jax.tree.map(lambda *fields: jnp.stack(fields), *each)

        return query

    return tuned


def radius_fit(donors: Donors) -> Predictor:
    """The mean of the donors within a radius."""
    route = window_sums.windowed("uniform", donors, linear=False)
    return lambda radius: lambda at, own: _constant_fit(route(radius)(at, own), donors.level)


def neighbor_reach(
    donors: Donors, at: Array, mass: Array, kernel: str, caliper: ArrayLike | None
) -> Array:
    """The radius that holds the nearest donors of total weight `mass`, or the caliper if less.

    A kernel that falls to zero reaches on to the next donor beyond them.
    """
    reach = neighbor_distance(donors, at, mass)
    if kernel != "uniform":
        clear = reach * (1 + 4 * window_sums.edge_margin(at))
        reach = jnp.maximum(distance_beyond(donors, at, reach), clear)
    return stored(reach if caliper is None else jnp.minimum(reach, caliper))


def neighbor_fit(
    donors: Donors, kernel: str, fit: str = "constant", caliper: ArrayLike | None = None
) -> Predictor:
    """A fit on the k nearest donors and all that are as near, tuned by k."""
    uniform = kernel == "uniform"
    inner = radius_fit(donors) if uniform else local_fit(donors, kernel, fit, widths=None)

    def query(k: Array, at: Array, own: Array | None) -> Prediction:
        # The caliper stays out of cross-validation, where one lone donor would veto every k.
        mass, most = (k, caliper) if own is None else (k + take(donors.weights, own), None)
        return inner(neighbor_reach(donors, at, mass, kernel, most))(at, own)

    return lambda k: lambda at, own: query(k, at, own)


def predict(query: Query, at: Array, own: Array | None = None, block: int = 2**15) -> Prediction:
    """Answer the queries in blocks, so that memory does not grow with their number."""
    rows = at.shape[0]
    if rows <= block:
        return query(at, own)
    blocks = jax.tree.map(
        lambda a: jnp.pad(a, (0, -rows % block), mode="edge").reshape(-1, block), (at, own)
    )
    answers = lax.map(jax.checkpoint(lambda part: query(*part)), blocks)
    return jax.tree.map(lambda a: a.reshape(-1)[:rows], answers)


def cross_validate(predictor: Predictor, donors: Donors, grid: Array, *, together: bool) -> Array:
    """The mean squared leave-one-out error at each grid value; infinite if some row has no fit.

    A row leaves with its whole weight. Its copies would otherwise predict it perfectly, and a
    bootstrap draw would always choose the smallest value.

    Args:
        together: batch the grid, which pays when its values share most of their work.
    """

    def criterion(value: Array) -> Array:
        query = predictor(value)

        def squares(own: Array, weights: Array) -> Array:
            fit = query(take(donors.x, own), own)
            error = take(donors.y, own) + donors.level - fit.value
            return dot(jnp.where(weights > 0, jnp.where(fit.found, error**2, jnp.inf), 0), weights)

        return sum_over_donors(squares, donors)

    totals = jax.vmap(criterion)(grid) if together else lax.map(criterion, grid)
    return totals / donors.weights.sum()


def best(criterion: Array) -> Array:
    """The first position that attains the minimum up to rounding; the last if none has a fit."""
    least = criterion.min()
    first = jnp.argmax(criterion <= least * (1 + by_precision(least.dtype, 1e-11, 0.0)))
    return jnp.where(jnp.isfinite(least), first, len(criterion) - 1)


def dense_enough(donors: Donors, at: Array, weights: Array, kernel: str, share: ArrayLike) -> Array:
    """False for the `share` of the weight that lies where the donors are sparsest.

    The density has Silverman's rule-of-thumb bandwidth. Rows at the quantile itself go too, as in
    equation 4 of Frölich (2004).
    """
    donors, at, weights = lax.stop_gradient((donors, at, weights))
    total = donors.weights.sum()
    mean = dot(donors.weights, donors.x) / total
    deviation = jnp.sqrt(dot(donors.weights, (donors.x - mean) ** 2) / total)
    bandwidth = (1.06 if kernel == "gaussian" else 2.34) * deviation * total**-0.2
    fit = predict(local_fit(donors, kernel, "constant")(jnp.maximum(bandwidth, 1 / MAX_WIDTHS)), at)
    density = stored(jnp.where(fit.found, fit.mass, 0))
    return (density > ranked(density, weights, share * weights.sum())) | (share == 0)
