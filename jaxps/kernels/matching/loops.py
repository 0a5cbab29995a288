"""What a loop over some of the rows needs, when only the data say how many they are."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxps.kernels.smoothing.sorted_rows import running


def listed(mask: Array) -> tuple[Array, Array]:
    """The positions where the mask holds, padded with zeros, and how many are at or before each."""
    so_far, rows = running(mask.astype(jnp.int32)), len(mask)
    slots = jnp.where(mask, so_far - 1, rows)
    return jnp.zeros_like(so_far).at[slots].set(lax.iota(jnp.int32, rows), mode="drop"), so_far


@jax.custom_batching.custom_vmap
def longest(count: Array) -> Array:
    """The count or, under `vmap`, the largest in the batch.

    A loop whose length differs within a batch copies its whole state at every step.
    """
    return count


@longest.def_vmap
def _longest_in_batch(_size: int, _batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return longest(counts.max()), False
