"""Quantiles of weighted values."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxps.kernels.arrays import namespace, with_derivative
from jaxps.kernels.linalg import by_precision, dot, running_sum


def _positions(weights: Array, levels: Array) -> Array:
    """Find where (arms, n) weights first reach each of (levels,) or (arms, levels) shares."""
    reached = running_sum(weights)
    wanted = (levels - by_precision(weights.dtype, 1e-9, 1e-6)) * reached[:, -1:]
    return ((reached[:, None] >= wanted[..., None]) & (weights[:, None] > 0)).argmax(2)


def _quantiles_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """A quantile jumps, so it is given the slope of its limit: −dF over the density.

    That is the influence function. The density is a difference quotient of the quantiles, with
    the bandwidth of Hall and Sheather (1988) for the weights' effective size.
    """
    (values, weights, levels), (moved, reweighted, raised) = primals, tangents
    position, total = _positions(weights, levels), weights.sum(1, keepdims=True)
    size, z = total**2 / (weights**2).sum(1, keepdims=True), special.ndtri(levels)
    reach = (1.5 * 1.96**2 * jnp.exp(-z * z) / (2 * jnp.pi * (2 * z * z + 1) * size)) ** (1 / 3)
    low, high = jnp.maximum(levels - reach, 0), jnp.minimum(levels + reach, 1)
    sparsity = (values[_positions(weights, high)] - values[_positions(weights, low)]) / (high - low)
    below = (values <= values[position][..., None]).astype(weights.dtype)
    share = dot(below, weights[..., None])[..., 0] / total
    gained = dot(below - share[..., None], reweighted[..., None])[..., 0] / total
    return values[position], moved[position] + sparsity * (raised - gained)


@with_derivative(_quantiles_jvp)
def sorted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return the (arms, levels) least values at which the distribution functions reach the levels.

    Args:
        values: (n,) ascending.
        weights: (arms, n) of those values.
    """
    return namespace(values, weights, levels).asarray(values)[_positions(weights, levels)]


def interpolated_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return R's type 7 quantiles of (n,) values, each of which counts as `weights` rows."""
    xp, order = namespace(values, weights, levels), namespace(values).argsort(values)
    reached, slack = running_sum(weights[order]), by_precision(weights.dtype, 1e-12, 1e-6)
    total = reached[-1]
    position = xp.maximum(total - 1, 0) * levels + 1
    rank = xp.floor(position * (1 + slack))
    # The ends are the least and the greatest value, however little their rows weigh.
    ranks = xp.where(levels <= 0, 0, xp.where(levels >= 1, total, xp.stack([rank, rank + 1])))
    ranks = xp.maximum(xp.minimum(ranks, total) * (1 - slack), xp.finfo(weights.dtype).tiny)
    below, above = values[order[xp.minimum(xp.searchsorted(reached, ranks), len(order) - 1)]]
    fraction = xp.where(position - rank > slack * position, position - rank, 0)
    return below + fraction * (above - below)
