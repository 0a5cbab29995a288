"""Threefry 2x32-20 (Salmon, Moraes, Dror and Shaw, 2011), with the bits of JAX's default generator.

On a CPU JAX runs its rounds as a loop, which takes twice as long to compile and to run as this.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxps.kernels.linalg import stored

_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_PARITY, _WORD = np.uint32(0x1BD11BDA), np.uint32(32)


def threefry_key(words: Array) -> Array:
    """Return the key for two 32-bit words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _blocks(key: Array, counters: Array, order: int = 1) -> Array:
    """Return two random words for each counter, along a last axis and reversed if `order` is −1."""
    first, second = jax.random.key_data(key)
    schedule = [first, second, lax.bitwise_xor(first ^ second, _PARITY)]
    high, low = lax.broadcast(first, counters.shape), lax.add(counters, second)
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            high = lax.add(high, low)
            halves = lax.shift_left(low, turn), lax.shift_right_logical(low, _WORD - turn)
            low = lax.bitwise_xor(lax.bitwise_or(*halves), high)
        high = lax.add(high, schedule[block % 3])
        low = lax.add(low, lax.add(schedule[(block + 1) % 3], np.uint32(block)))
    # Selected and stored, so that XLA computes each block once, and in narrow lanes.
    return stored(jnp.where(np.array([True, False])[::order], high[..., None], low[..., None]))


def fold_in(key: Array, data: Array) -> Array:
    """Return the key for each number. `jax.random.split` gives those for 0, 1, 2, ..."""
    return threefry_key(_blocks(key, data.astype(jnp.uint32)))


def random_bits(key: Array, shape: tuple[int, ...], width: int) -> Array:
    """Return `jax.random.bits` of up to 64 bits, for fewer than 2³² entries."""
    words = _blocks(key, lax.iota(jnp.uint32, math.prod(shape)), -1)
    if width == 64:
        return lax.bitcast_convert_type(words, jnp.uint64).reshape(shape)
    return (words[:, 0] ^ words[:, 1]).astype(f"uint{width}").reshape(shape)
