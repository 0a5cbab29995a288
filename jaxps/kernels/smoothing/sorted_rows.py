"""Rows sorted by their score, and the searches that sorting makes cheap."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxps.kernels.linalg import by_precision, dot, safe_divide, stored


class Donors(NamedTuple):
    """The rows of positive weight in ascending order, padded with weightless copies of the last.

    Attributes:
        x, weights, order: (n,) positions, weights, and where each row came from.
        y: (n,) responses minus `level`, their mean, which would only cost digits.
        size: how many rows are real.
    """

    x: Array
    y: Array
    weights: Array
    order: Array
    size: Array
    level: Array


def take(values: Array, index: Array) -> Array:
    """values[..., index], with indices outside the range moved to its ends."""
    inside = jnp.clip(index, 0, values.shape[-1] - 1)
    return values.at[..., inside].get(mode="promise_in_bounds", wrap_negative_indices=False)


def running(values: Array, combine: Callable[[Array, Array], Array] = jnp.add) -> Array:
    """Running totals along the last axis, or running maxima of values that are not negative.

    By doubling, in one loop: `cumsum` compiles to three times as many kernels on a CPU.
    """
    size = values.shape[-1]
    padding = [(0, 0)] * (values.ndim - 1) + [(size, 0)]

    def double(level: Array, totals: Array) -> Array:
        start = size - (jnp.int32(1) << level)
        return combine(totals, lax.dynamic_slice_in_dim(jnp.pad(totals, padding), start, size, -1))

    return lax.fori_loop(np.int32(0), np.int32((size - 1).bit_length()), double, values)


def sort_donors(x: Array, y: Array, weights: Array) -> Donors:
    present = weights > 0
    count = present.sum(dtype=jnp.int32)
    position = lax.iota(jnp.int32, x.shape[0])
    keys = lax.stop_gradient(jnp.where(present, x, jnp.inf))
    order = lax.sort((keys, position), num_keys=1, is_stable=False)[1]
    padded = take(order, jnp.minimum(position, count - 1))
    level = lax.stop_gradient(safe_divide(dot(weights, y), weights.sum()))
    sorted_weights = jnp.where(position < count, take(weights, order), 0)
    x, sorted_weights = stored((take(x, padded), sorted_weights))
    return Donors(x, stored(take(y, padded) - level), sorted_weights, order, count, level)


def sum_over_donors(total: Callable[[Array, Array], Array], donors: Donors) -> Array:
    """The sum of total(indices, weights) over blocks of donors.

    The loop stops after the last real donor, so the other arm and absent rows cost nothing. That
    rules out reverse-mode derivatives.
    """
    size = min(max(16, 1 << (donors.x.shape[0] // 12).bit_length()), 1024)

    @jax.jit
    def block(number: Array) -> Array:
        index = number * size + lax.iota(jnp.int32, size)
        return total(index, jnp.where(index < donors.size, take(donors.weights, index), 0))

    empty = jnp.zeros_like(jax.eval_shape(block, donors.size))
    blocks = (donors.size + size - 1) // size
    return lax.fori_loop(jnp.int32(0), blocks, lambda number, so_far: so_far + block(number), empty)


def count_leading(donors: Donors, holds: Callable[[Array], Array], like: Array) -> Array:
    """For each query, how many donors come before the first at which `holds(x)` fails."""
    levels = donors.x.shape[0].bit_length()

    def halve(level: Array, found: Array) -> Array:
        probe = found + (jnp.int32(1 << (levels - 1)) >> level)
        return jnp.where((probe <= donors.size) & holds(take(donors.x, probe - 1)), probe, found)

    return lax.fori_loop(jnp.int32(0), jnp.int32(levels), halve, jnp.zeros(like.shape, jnp.int32))


def window(donors: Donors, at: Array, radius: ArrayLike) -> tuple[Array, Array]:
    """The range [first, stop) of the donors with |x - at| <= radius."""
    donors, at, radius = lax.stop_gradient((donors, at, radius))
    # Both ends in one search, which halves what there is to compile.
    ends = jnp.broadcast_to(at, (2, *at.shape))
    upper = lax.broadcasted_iota(jnp.int32, ends.shape, 0) > 0
    first, stop = count_leading(
        donors, lambda x: jnp.where(upper, x - at <= radius, at - x > radius), ends
    )
    return first, stop


def _distance(donors: Donors, at: Array, index: Array) -> Array:
    exists = (index >= 0) & (index < donors.size)
    return jnp.where(exists, jnp.abs(take(donors.x, index) - at), jnp.inf)


def nearest_distance(donors: Donors, at: Array, own: Array | None) -> Array:
    """The distance to the nearest donor other than the query's own."""
    if own is not None:
        return jnp.minimum(_distance(donors, at, own - 1), _distance(donors, at, own + 1))
    split = count_leading(lax.stop_gradient(donors), lambda x: x < lax.stop_gradient(at), at)
    return jnp.minimum(_distance(donors, at, split - 1), _distance(donors, at, split))


def distance_beyond(donors: Donors, at: Array, radius: Array) -> Array:
    """The distance to the nearest donor farther than `radius`; infinite if there is none."""
    first, stop = window(donors, at, radius)
    return jnp.minimum(_distance(donors, at, first - 1), _distance(donors, at, stop))


def neighbor_distance(donors: Donors, at: Array, mass: ArrayLike) -> Array:
    """The least radius that holds donors of total weight `mass`; infinite if none does.

    The donors to the left and to the right are two lists sorted by distance. Each round halves
    the number that one of them may have inside the radius.
    """
    donors, at, mass = lax.stop_gradient((donors, at, mass))
    needed = jnp.asarray(mass) * (1 - by_precision(at.dtype, 1e-10, 1e-6))
    below = jnp.pad(running(donors.weights), (1, 0))
    split = count_leading(donors, lambda x: x < at, at)
    lightest = jnp.where(donors.weights > 0, donors.weights, jnp.inf).min()
    most = jnp.minimum(needed / lightest, donors.size).astype(jnp.int32)
    Bounds = tuple[Array, Array, Array, Array]

    def narrow(bounds: Bounds) -> Bounds:
        left_low, left_high, right_low, right_high = bounds
        left, right = (left_low + left_high) >> 1, (right_low + right_high) >> 1
        left_open, right_open = left_low < left_high, right_low < right_high
        nearer = _distance(donors, at, split - 1 - left) <= _distance(donors, at, split + right)
        short = take(below, split + right + ~nearer) - take(below, split - left - nearer) < needed
        left_in, right_in = nearer & short, ~nearer & short
        left_out = (~nearer & ~short) | (~right_open & ~left_in)
        right_out = (nearer & ~short) | (~left_open & ~right_in)
        return (
            jnp.where(left_open & left_in, left + 1, left_low),
            jnp.where(left_out, left, left_high),
            jnp.where(right_open & right_in, right + 1, right_low),
            jnp.where(right_out, right, right_high),
        )

    none = jnp.zeros_like(split)
    start = (none, jnp.minimum(split, most), none, jnp.minimum(donors.size - split, most))
    left, _, right, _ = lax.while_loop(
        lambda b: ((b[0] < b[1]) | (b[2] < b[3])).any(), narrow, start
    )
    return jnp.minimum(
        _distance(donors, at, split - 1 - left), _distance(donors, at, split + right)
    )


def ranked(values: Array, weights: Array, mass: ArrayLike) -> Array:
    """The least values at which the weight from below reaches each `mass`."""
    donors = lax.stop_gradient(sort_donors(values, values, weights))
    needed = jnp.asarray(mass) * (1 - by_precision(values.dtype, 1e-10, 1e-6))
    return take(donors.x, jnp.searchsorted(jnp.cumsum(donors.weights), needed))
