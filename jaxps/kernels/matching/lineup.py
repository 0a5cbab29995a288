"""The order in which matching without replacement meets the rows, which decides every tie."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.linalg import by_precision, dot, safe_divide, weighted_mean
from jaxps.kernels.smoothing.sorted_rows import running, take


class Lineup(NamedTuple):
    """Rows by group, and within a group by descending linear predictor.

    Attributes:
        group: (n,) a match stays within one.
        linear: (n,) the linear predictor of the seekers' arm, on which a caliper is measured.
        position: (k, n) coordinates, between which the distance is Euclidean.
        slack: (n,) distances from this row that differ by less are equal.
        seeks, gives: (n,) whether the row looks for matches, and whether it can be one.
        windows: for each covariate with a caliper, what `window` returns.
    """

    group: Array
    linear: Array
    position: Array
    slack: Array
    seeks: Array
    gives: Array
    windows: tuple[Array, ...] = ()

    def allows(self, seeker: Array, donors: Array, caliper: Array) -> Array:
        gap = jnp.abs(take(self.linear, donors) - take(self.linear, seeker))
        allowed = (take(self.group, donors) == take(self.group, seeker)) & (gap <= caliper)
        for values, least, most in self.windows:
            offered = take(values, donors)
            allowed &= (take(least, seeker) <= offered) & (offered <= take(most, seeker))
        return allowed


def window(values: Array, width: Array | float) -> Array:
    """(3, n) each row's value, and the least and the greatest that a match of it may have."""
    # A gap of just the width is within it, though 35.1 - 30.1 rounds to more than 5.
    reach = width + 2 * jnp.finfo(values.dtype).eps * (jnp.abs(values) + width)
    return jnp.stack([values, values - reach, values + reach])


def resolution(values: Array) -> float:
    """Well above the rounding by which a linear predictor varies with the order of the rows."""
    return by_precision(values.dtype, 2.0**-36, 2.0**-22)


def lottery(numbers: Array) -> Array:
    """A fixed pseudo-random word for each number, by the finaliser of MurmurHash3."""
    word = numbers.astype(jnp.uint32) + np.uint32(0x9E3779B9)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ (word >> shift)) * np.uint32(factor)
    return word ^ (word >> 16)


def line_up(rows: Lineup, traits: list[Array], y: Array, extras: list[Array]) -> Array:
    """The order of a `Lineup` for rows in any order, with equal scores settled by lot.

    The rows are first sorted by content, and each place in that order holds a lot. Twins, which
    agree in everything but the outcome, are sorted by it, and then their lots are rotated by a
    pseudo-random amount. So the outcome decides only which twin gets which of their lots, and
    each twin is as likely as another to get it.

    Args:
        traits: (n,) values that tell rows with different covariates apart.
        extras: (n,) whatever else of a row the result depends on.
    """
    present = rows.seeks | rows.gives
    place = lax.iota(jnp.int32, len(y))
    # Absent rows come last, so that padding moves no row to another place.
    group = jnp.where(present, rows.group, np.iinfo(np.int32).max)
    step = jnp.round(-rows.linear / resolution(y))
    lean = _standardised_difference(y, rows.seeks, present)
    keys = [group, step, rows.seeks, *traits]
    order = _sorted_by([*keys, jnp.where(lean < 0, -y, y), *extras], place)
    ranked = take(_as_integers(keys), order)
    fresh = ranked != jnp.roll(ranked, 1, 1)
    starts = jnp.stack([fresh[:2].any(0), fresh.any(0)])
    first_tied, first = running(jnp.where(starts, place, 0), jnp.maximum)
    twins = take(jnp.zeros_like(first).at[first].add(1), first)
    turn = (lottery(lottery(jnp.abs(lean)) + first.astype(jnp.uint32)) >> 2).astype(jnp.int32)
    lot = lottery(first + lax.rem(place - first + turn, twins)) >> 1
    return take(order, _sorted_by([first_tied, lot.astype(jnp.int32)], place))


def _sorted_by(keys: list[Array], order: Array) -> Array:
    """The order by the first key, then the second, and so on.

    One stable sort for each key, from the last. For a single integer key, recent versions of XLA
    have a routine that is ten times as fast on a CPU as a sort on several keys.
    """

    def by_key(order: Array, key: Array) -> tuple[Array, None]:
        return lax.sort((take(key, order), order), num_keys=1)[1], None

    return lax.scan(by_key, order, _as_integers(keys), reverse=True)[0]


def _as_integers(keys: list[Array]) -> Array:
    """(keys, n) integers of one type, each row in the same order as its key."""

    def convert(key: Array) -> Array:
        if not jnp.issubdtype(key.dtype, jnp.floating):
            return key.astype(jnp.int32)
        bits = lax.bitcast_convert_type(jnp.abs(key), f"int{8 * key.dtype.itemsize}")
        return jnp.where(key < 0, -bits, bits)

    return jnp.stack([convert(key) for key in keys])


def _standardised_difference(y: Array, seeks: Array, present: Array) -> Array:
    """The arms' difference in y as an integer: a seed that y's origin and unit do not change."""
    weights = present.astype(y.dtype)
    centred = y - weighted_mean(y, weights)
    scaled = safe_divide(dot(centred, seeks * weights), dot(jnp.abs(centred), weights))
    return jnp.round(scaled * by_precision(y.dtype, 2.0**24, 2.0**10)).astype(jnp.int32)
