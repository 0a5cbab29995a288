"""Philox 4x32-10 keys (Salmon, Moraes, Dror and Shaw, 2011), cheaper than Threefry's on a CPU.

They give the same bits as JAX's own "philox4x32". That one uses `lax.mulhi`, which jaxlib 0.10
cannot compile in a program for several devices.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

from jaxps.kernels.linalg import stored

_MULTIPLIERS = (np.uint64(0xD2511F53), np.uint64(0xCD9E8D57))
# What each round adds to the two words of the key.
_KEY_STEPS = np.arange(10, dtype=np.uint64)[:, None] * np.array([0x9E3779B9, 0xBB67AE85], np.uint64)
_HIGH, _LOW = np.uint64(32), np.uint64(2**32 - 1)


def _round(words: list[Array], key: Array) -> list[Array]:
    a, b = (words[0] & _LOW) * _MULTIPLIERS[0], (words[2] & _LOW) * _MULTIPLIERS[1]
    return [(b >> _HIGH) ^ words[1] ^ key[0], b, (a >> _HIGH) ^ words[3] ^ key[1], a]


def _scramble(key: Array, position: int, counter: Array) -> list[Array]:
    """Return four random words, from a block with `counter` at one position and zeros elsewhere."""
    # Each word keeps a 64-bit lane throughout: narrowing after each product doubles the time.
    with jax.enable_x64(True):
        counter, keys = counter.astype(jnp.uint64), key.astype(jnp.uint64) + _KEY_STEPS
        words = [counter if i == position else jnp.zeros_like(counter) for i in range(4)]
        if counter.ndim:
            keys = stored(keys)
            for number in range(len(keys)):
                words = _round(words, keys[number])
        else:
            # Written out, the rounds of a single block would each compile to a kernel.
            def one_round(block: Array, key: Array) -> tuple[Array, None]:
                return jnp.stack(_round(list(block), key)), None

            words = list(lax.scan(one_round, jnp.stack(words), keys)[0])
        return [word.astype(jnp.uint32) for word in words]


def random_words(key: Array, counters: Array) -> Array:
    """Return the entries of `jax.random.bits(key, (n,), uint32)` at some positions."""
    a, b, c, d = _scramble(jax.random.key_data(key), 1, counters)
    return a ^ b ^ c ^ d


def uniform_at(key: Array, counters: Array) -> Array:
    """Return the entries of `jax.random.uniform(key, (n,), float32)` at some positions."""
    return (random_words(key, counters) >> 9).astype(jnp.float32) * np.float32(2**-23)


def _counters(shape: tuple[int, ...]) -> Array:
    index = jnp.zeros(shape, jnp.uint32)
    for axis in range(len(shape)):
        stride = np.uint32(math.prod(shape[axis + 1 :]))
        index += lax.broadcasted_iota(jnp.uint32, shape, axis) * stride
    return index


def _fold_in(key: Array, data: ArrayLike) -> Array:
    return jnp.stack(_scramble(key, 3, jnp.asarray(data, jnp.uint32))[:2], -1)


def _seed(seed: Array) -> Array:
    return jnp.stack(_scramble(jnp.zeros(2, jnp.uint32), 1, seed.astype(jnp.uint32))[:2])


def _random_bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    a, b, c, d = _scramble(key, 1, _counters(shape))
    if width == 64:
        return a.astype(jnp.uint64) << np.uint64(32) | b.astype(jnp.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=lambda key, shape: _fold_in(key, _counters(shape)),
    random_bits=_random_bits,
    fold_in=_fold_in,
    name="jaxps_philox",
    tag="jaxps",
)


def philox_key(words: Array) -> Array:
    """The key for two 32-bit words."""
    return jax.random.wrap_key_data(words, impl=PHILOX)
