"""Quantiles of weighted values."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxps.kernels.arrays import namespace, with_derivative
from jaxps.kernels.linalg import by_precision, dot, running_sum, sum_at

# The bits of a digit, and the length from which XLA finds a rank sooner by digits than by sorting.
_DIGIT, _LONG = 16, 2**18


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


def _by_sorting(values: Array, weights: Array, ranks: Array) -> Array:
    """Return the least values up to which the weights reach some ranks."""
    xp, order = namespace(values, weights, ranks), namespace(values).argsort(values)
    reached = running_sum(weights[order])
    return values[order[xp.minimum(xp.searchsorted(reached, ranks), len(order) - 1)]]


def _by_digits(values: Array, weights: Array, ranks: Array) -> Array:
    """Do the same by a histogram of each digit. The bits of values from 0 up sort as they do."""
    width, size = 8 * values.dtype.itemsize, 2**_DIGIT
    bits = lax.bitcast_convert_type(values, f"int{width}")

    def refine(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        known, rank = state
        shift = jnp.asarray(width - _DIGIT * (place + 1), bits.dtype)
        digits = ((bits >> shift) - known * size).clip(-1, size).astype(jnp.int32) + 1
        reached = running_sum(sum_at(weights, digits, size + 2)[1:-1])
        digit = (reached < rank.clip(jnp.finfo(rank.dtype).tiny, reached[-1])).sum(dtype=bits.dtype)
        return known * size + digit, rank - jnp.where(digit > 0, reached[digit - 1], 0)

    def one(rank: Array) -> Array:
        return lax.fori_loop(0, width // _DIGIT, refine, (jnp.zeros((), bits.dtype), rank))[0]

    return lax.bitcast_convert_type(lax.map(one, ranks.ravel()), values.dtype).reshape(ranks.shape)


def interpolated_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Return R's type 7 quantiles of (n,) values from 0 up, which count as `weights` rows."""
    xp, slack = namespace(values, weights, levels), by_precision(weights.dtype, 1e-12, 1e-6)
    total = weights.sum()
    position = xp.maximum(total - 1, 0) * levels + 1
    rank = xp.floor(position * (1 + slack))
    # The ends are the least and the greatest value, however little their rows weigh.
    ranks = xp.where(levels <= 0, 0, xp.where(levels >= 1, total, xp.stack([rank, rank + 1])))
    ranks = xp.maximum(xp.minimum(ranks, total) * (1 - slack), xp.finfo(weights.dtype).tiny)
    find = _by_digits if xp is jnp and len(values) >= _LONG else _by_sorting
    below, above = find(values, weights, ranks)
    fraction = xp.where(position - rank > slack * position, position - rank, 0)
    return below + fraction * (above - below)
