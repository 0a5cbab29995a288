"""Multinomial counts, with equal or unequal probabilities."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxps.errors import InputError
from jaxps.kernels.linalg import stored
from jaxps.kernels.marking import for_cpu
from jaxps.kernels.sampling.philox import random_words
from jaxps.kernels.smoothing.sorted_rows import take

_RUN = 2**14


def uniform_below(key: Array, bounds: Array, first: Array | int = 0) -> Array:
    """Return a uniform integer below each bound, by multiply and shift; the bias is bound / 2³².

    Args:
        key: a Philox key.
        first: where in its stream to begin.
    """
    bits = random_words(key, first + lax.iota(jnp.int32, len(bounds)))
    with jax.enable_x64(True):
        wide = bits.astype(jnp.uint64) * bounds.astype(jnp.uint32).astype(jnp.uint64)
        return (wide >> np.uint64(32)).astype(jnp.int32)


def tally(picks: Array, dtype: DTypeLike = jnp.int32) -> Array:
    """How often each of the n indices was picked, given (n,) picks. Those beyond are discarded."""
    return _add_picks(jnp.zeros(len(picks) + 1, dtype), picks)[:-1]


def tally_at(picks: Callable[[Array | int, int], Array], index: Array, dtype: DTypeLike) -> Array:
    """Return tally(picks(0, n))[index], where picks(first, count) gives a run of the picks."""
    size, counts = len(index), jnp.zeros(len(index) + 1, dtype)
    run = math.gcd(size, _RUN)
    if size <= 8 * _RUN or run < _RUN // 8 or not for_cpu():
        return look_up(_add_picks(counts, picks(0, size)), index)

    # A long sample's picks would push its counts out of the cache.
    def add(number: Array, counts: Array) -> Array:
        return _add_picks(counts, picks(number * run, run))

    return look_up(lax.fori_loop(jnp.int32(0), jnp.int32(size // run), add, counts), index)


@jax.custom_batching.custom_vmap
def _add_picks(counts: Array, picks: Array) -> Array:
    flat = stored(_flat(jnp.minimum(picks, counts.shape[-1] - 1), counts)).ravel()
    added = counts.ravel().at[flat].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return added.reshape(counts.shape)


@jax.custom_batching.custom_vmap
def look_up(values: Array, index: Array) -> Array:
    """values[index], for indices that are in range."""
    found = values.ravel().at[_flat(index, values)]
    return found.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _flat(index: Array, array: Array) -> Array:
    """Indices along the last axis, as indices of the flattened array."""
    batch, wide = index.shape[:-1], array.size >= 2**31
    if wide and jax.dtypes.canonicalize_dtype(np.int64) != np.int64:
        raise InputError("So many draws at once need 64-bit indices. Use float64, or fewer draws.")
    rows = lax.iota(np.int64 if wide else index.dtype, math.prod(batch)).reshape(*batch, 1)
    return index.astype(rows.dtype) + array.shape[-1] * rows


def _as_one_batch(
    function: Callable[..., Array], size: int, batched: list[bool], *arrays: Array
) -> tuple[Array, bool]:
    # vmap's own scatter is half as fast, and its gather transposes every array that follows.
    pairs = zip(arrays, batched, strict=True)
    return function(*(a if b else lax.broadcast(a, (size,)) for a, b in pairs)), True


_add_picks.def_vmap(partial(_as_one_batch, _add_picks))
look_up.def_vmap(partial(_as_one_batch, look_up))


def alias_table(mass: Array, member: Array) -> tuple[Array, Array]:
    """Walker's table: a uniform pick i stays with probability keep[i], else moves to alias[i].

    Built from running totals rather than by the usual sequential pairing. Each light row is
    topped up by the heavy row whose surplus is in use at that point; a heavy row that gives too
    much is topped up by the next heavy row.

    Args:
        mass: (n,) probabilities, scaled to average 1 over the members.
        member: (n,) which rows take part.
    """
    heavy = member & (mass >= 1)
    lack = jnp.where(member & ~heavy, 1 - mass, 0)
    lacking, surplus = jnp.cumsum(lack), jnp.cumsum(jnp.where(heavy, mass - 1, 0))
    index = lax.iota(jnp.int32, mass.shape[0])
    next_heavy = lax.cummin(jnp.where(heavy, index, mass.shape[0]), reverse=True)
    lacking_before = jnp.pad(lacking[:-1], (1, 0))
    giver = jnp.where(heavy, index + 1, jnp.searchsorted(surplus, lacking_before, side="right"))
    alias = take(jnp.append(next_heavy, mass.shape[0]), giver)
    given = take(jnp.pad(lacking, (1, 0)), jnp.searchsorted(jnp.pad(lacking, (1, 0)), surplus))
    keep = jnp.where(heavy, 1 - (given - surplus), mass)
    return keep, jnp.where(alias < mass.shape[0], alias, index).astype(jnp.int32)
