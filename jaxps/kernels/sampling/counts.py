"""Multinomial counts, with equal or unequal probabilities."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.linalg import stored
from jaxps.kernels.smoothing.sorted_rows import take


def uniform_below(key: Array, bounds: Array) -> Array:
    """A uniform integer below each bound, by multiply and shift; the bias is bound / 2³²."""
    bits = jax.random.bits(key, bounds.shape, jnp.uint32)
    # The high word of bits · bounds, from 16-bit halves, since 64-bit integers may be switched off.
    (a, b), (c, d) = ((v >> 16, v & 0xFFFF) for v in (bits, bounds.astype(jnp.uint32)))
    middle = a * d + (b * d >> 16)
    return (a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)).astype(jnp.int32)


@jax.custom_batching.custom_vmap
def tally(picks: Array) -> Array:
    """How often each index along the last axis was picked. Picks beyond it are discarded."""
    size = picks.shape[-1]
    # One flat scatter for a whole batch is twice as fast as the scatter that vmap would make.
    rows = picks.reshape(-1, size)
    offsets = size * lax.iota(jnp.int32, rows.shape[0])[:, None]
    flat = stored(jnp.where(rows < size, rows + offsets, picks.size)).ravel()
    counts = jnp.zeros(picks.size + 1, jnp.int32)
    counts = counts.at[flat].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts[:-1].reshape(picks.shape)


@tally.def_vmap
def _tally_batch(size: int, batched: list[bool], picks: Array) -> tuple[Array, bool]:
    return tally(picks), True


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
