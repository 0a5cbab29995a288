"""Power sums over any range of sorted rows, in constant time and without cancellation.

A difference of two running totals loses the digits that a narrow window needs. This table (a
disjoint sparse table) instead holds, at each power-of-two scale, sums that run outwards from the
block boundaries. Any range is one leftward plus one rightward sum from a boundary inside it, and
the powers are taken about that boundary, so no row outside the range ever enters.
"""

from functools import partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxps.kernels.smoothing.sorted_rows import Donors, take

# Past this many rows the table is built on leaves of several rows, to bound its memory.
_ROW_LEAVES = 2**15
_LEAF_ROWS = 8


class RangeTable(NamedTuple):
    """Sums of w·tᵃ and w·y·tᵃ, each (powers, levels · leaves), and the leaves' first positions."""

    plain: Array
    with_y: Array
    starts: Array


def _leaf_rows(donors: Donors) -> int:
    return 1 if donors.x.shape[0] <= _ROW_LEAVES else _LEAF_ROWS


def powers(t: Array, weights: Array, count: int) -> Array:
    """weights · tᵃ for a below `count`, on a new first axis."""
    a = np.arange(count).reshape(-1, *[1] * t.ndim)
    result = jnp.broadcast_to(weights, (count, *t.shape))
    for power in range(1, count):
        result = jnp.where(a >= power, result * t, result)
    return result


@jax.custom_jvp
def _shift(sums: Array, by: Array) -> Array:
    """Sums of (t + by)ᵃ from sums of tᵃ, by Horner's rule. Stacking rows would not vectorise."""
    count = sums.shape[0]
    result = jnp.broadcast_to(sums[0], sums.shape)
    for b in range(1, count):
        binomials = np.array([[comb(a, b)] for a in range(count)], sums.dtype)
        result = jnp.where(binomials > 0, result * by + binomials * sums[b], result)
    return result


@partial(_shift.defjvp, symbolic_zeros=True)
def _shift_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The binomial theorem as one sum, whose transpose compiles far smaller than Horner's."""
    (sums, by), result = primals, _shift(*primals)
    a, b = np.indices((len(sums), len(sums)))[..., None]
    change = jnp.zeros_like(result)
    if not isinstance(tangents[0], SymbolicZero):
        factors = jnp.asarray(np.vectorize(comb)(a, b), by.dtype)
        for power in range(1, len(sums)):
            factors = jnp.where(a - b >= power, factors * by, factors)
        change = (factors * tangents[0]).sum(1)
    if not isinstance(tangents[1], SymbolicZero):
        change += a[:, 0].astype(by.dtype) * jnp.roll(result, 1, 0) * tangents[1]
    return result, change


def _levels(leaves: Array, starts: Array) -> Array:
    count, size = leaves.shape
    # Each leaf has two sums, side by side in one array: the first rises from the start of its
    # block, and the second falls from the start of the next block.
    index = lax.iota(jnp.int32, 2 * size)
    falls = index >= size
    leaf = jnp.where(falls, index - size, index)

    @partial(jax.checkpoint, prevent_cse=False)
    def double(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, table = state
        span = jnp.int32(1) << level
        right, middle = (leaf & span) > 0, (leaf & -(2 * span)) + span
        by = take(starts, middle) - take(starts, middle + jnp.where(falls, span, -span))
        half = take(sums, jnp.where(falls, size + middle, middle - 1))
        grown = _shift(sums, by) + jnp.where(middle < size, half, 0)
        entry = jnp.where(right[:size], sums[:, :size], sums[:, size:])
        table = lax.dynamic_update_index_in_dim(table, entry, level + 1, 1)
        return jnp.where(right != falls, grown, sums), table

    levels = (size - 1).bit_length()
    by = jnp.where(falls, take(starts, leaf) - take(starts, leaf + 1), 0)
    # A range of one leaf reads the same entry twice.
    table = jnp.broadcast_to(leaves[:, None] / 2, (count, levels + 1, size))
    start = (_shift(jnp.tile(leaves, 2), by), table)
    return lax.fori_loop(np.int32(0), np.int32(levels), double, start)[1].reshape(count, -1)


def build_table(donors: Donors, plain_powers: int, y_powers: int) -> RangeTable:
    rows = _leaf_rows(donors)
    padding = (0, -donors.x.shape[0] % rows)
    x = jnp.pad(donors.x, padding, mode="edge").reshape(-1, rows)
    w, y = (jnp.pad(a, padding).reshape(-1, rows) for a in (donors.weights, donors.y))
    starts = x[:, 0]
    t = x - starts[:, None]
    return RangeTable(
        _levels(powers(t, w, plain_powers).sum(-1), starts),
        _levels(powers(t, w * y, y_powers).sum(-1), starts),
        starts,
    )


def range_sums(
    table: RangeTable, donors: Donors, first: Array, stop: Array
) -> tuple[Array, Array, Array]:
    """Sums of w·tᵃ and w·y·tᵃ over rows [first, stop), and the anchor in t = x - anchor.

    The sums of an empty range are arbitrary.
    """
    rows = _leaf_rows(donors)
    low, high = (first + rows - 1) // rows, stop // rows - 1
    level = 32 - lax.clz(low ^ high)
    below = jnp.maximum(level - 1, 0)
    anchor = take(table.starts, (high >> below) << below)
    offset = level * table.starts.shape[0]
    plain, with_y = (
        take(sums, offset + low) + take(sums, offset + high) for sums in (table.plain, table.with_y)
    )
    if rows == 1:
        return plain, with_y, anchor

    whole = low <= high
    anchor = jnp.where(whole, anchor, take(donors.x, first))
    step = lax.iota(jnp.int32, rows - 1)[:, None]
    head, tail = first + step, jnp.maximum(low, high + 1) * rows + step
    loose = jnp.concatenate([head, tail])
    inside = jnp.concatenate([head < jnp.minimum(low * rows, stop), tail < stop])
    t, w = take(donors.x, loose) - anchor, jnp.where(inside, take(donors.weights, loose), 0)
    return (
        jnp.where(whole, plain, 0) + powers(t, w, len(plain)).sum(1),
        jnp.where(whole, with_y, 0) + powers(t, w * take(donors.y, loose), len(with_y)).sum(1),
        anchor,
    )
