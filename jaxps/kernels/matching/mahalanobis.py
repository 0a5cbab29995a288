"""The Mahalanobis distance, and nearest neighbours in it, a block of rows at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.arrays import namespace, stop_gradient
from jaxps.kernels.fitting.design import combine
from jaxps.kernels.linalg import by_precision, dot, orthonormalizer, safe_divide, stored
from jaxps.kernels.matching.loops import listed, longest
from jaxps.kernels.smoothing.sorted_rows import take

# The distances of one block stay in cache.
_BLOCK_CELLS = 2**17
# Squared distances this close are equal, as in R's Matching.
TIE = 1e-10


def coordinates(columns: Array, groups: Array, weights: Array, divisor: Array) -> Array:
    """(k, n) coordinates whose Euclidean distance is the Mahalanobis distance of the columns.

    Args:
        columns: (k, n). One that is constant, or a combination of the others, adds nothing.
        groups: (g, n) indicators. The covariance is the sum of squares within them over `divisor`.
    """
    xp = namespace(columns, weights)
    vectors = xp.concatenate([groups, columns]) * xp.sqrt(weights / divisor)
    transform = orthonormalizer(stop_gradient(vectors))[len(groups) :, len(groups) :]
    return stored(combine(transform, stop_gradient(columns)))


def squared_distances(points: Array, position: Array) -> Array:
    """(..., n) from (k, ...) points to (k, n) positions. Differences, so that twins are at zero."""
    width = len(position)

    def term(j: Array | int) -> Array:
        return (points[j][..., None] - position[j]) ** 2

    return lax.fori_loop(1, width, lambda j, total: total + term(j), term(0), unroll=width <= 16)


class Found(NamedTuple):
    """The neighbours of the rows that asked. The first three are zero for other rows.

    Attributes:
        reach: (n,) the distance within which they lie.
        mass: (n,) their weight.
        means: (c, n) their weighted means of the values.
        shares, squares: (n,) for each neighbour, the sum over the askers of the asker's weight
            times the neighbour's share in its mean; and the sum of the squares of these.
    """

    reach: Array
    mass: Array
    means: Array
    shares: Array
    squares: Array


def search(
    position: Array,
    d: Array,
    weights: Array,
    asking: Array,
    values: Array,
    k: Array | float,
    caliper: Array | float,
    *,
    own_arm: bool,
) -> Found:
    """The k nearest rows of the other arm, or other rows of its own, and all that are as near.

    Args:
        position: (k, n) coordinates.
        asking: (n,) the weights of the rows that need neighbours; the others cost nothing.
        values: (c, n) to be averaged over the neighbours.
    """
    position, d, weights, asking, values, k, caliper = lax.stop_gradient(
        (position, d, weights, asking, values, k, caliper)
    )
    rows = len(d)
    size = min(max(_BLOCK_CELLS // rows, 4), 64)
    askers, so_far = listed(asking > 0)
    summed = jnp.concatenate([jnp.ones_like(d)[None], values]) * weights

    def block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        answers, spread = state
        slot = number * size + lax.iota(jnp.int32, size)
        row, live = take(askers, slot), slot < so_far[-1]
        eligible = (d == take(d, row)[:, None]) == own_arm
        eligible &= (weights > 0) & (lax.iota(jnp.int32, rows) != row[:, None])
        squares = jnp.where(eligible, squared_distances(take(position, row), position), jnp.inf)
        limit = _least_limit(squares, weights, k)
        limit = jnp.minimum(limit * by_precision(d.dtype, 1, 1 + 1e-5) + TIE, caliper**2)
        near = ((squares <= limit[:, None]) & (squares < jnp.inf)).astype(d.dtype)
        sums = dot(summed, near.T)
        part = safe_divide(jnp.where(live, take(asking, row), 0), sums[0])
        answer = jnp.concatenate([jnp.sqrt(limit)[None], sums])
        answers = answers.at[:, jnp.where(live, row, rows)].set(answer, mode="drop")
        return answers, spread + dot(jnp.stack([part, part * part]), near)

    start = (jnp.zeros((len(summed) + 1, rows), d.dtype), jnp.zeros((2, rows), d.dtype))
    blocks = longest((so_far[-1] + size - 1) // size)
    answers, spread = lax.fori_loop(jnp.int32(0), blocks, block, start)
    reach, mass, means = answers[0], answers[1], safe_divide(answers[2:], answers[1])
    return Found(reach, mass, means, weights * spread[0], weights**2 * spread[1])


def _least_limit(squares: Array, weights: Array, k: Array | float) -> Array:
    """For each row of squared distances, the least that holds weight k; infinite if none does."""
    needed = k * (1 - by_precision(squares.dtype, 1e-10, 1e-6))

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        limit, short = state
        further = jnp.where(squares > limit[:, None], squares, jnp.inf).min(1)
        limit = jnp.where(short, further, limit)
        held = jnp.where(squares <= limit[:, None], weights, 0).sum(1)
        return limit, (held < needed) & (limit < jnp.inf)

    possible = jnp.full(len(squares), needed < weights.sum())
    start = (jnp.where(possible, -1, jnp.inf).astype(squares.dtype), possible)
    return lax.while_loop(lambda state: state[1].any(), widen, start)[0]
