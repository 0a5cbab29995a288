import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.errors import InputError
from jaxps.kernels.sampling.counts import alias_table, tally, uniform_below
from jaxps.kernels.sampling.philox import philox_key


def test_philox_gives_the_published_answer_for_zeros():
    """From the known-answer file of Salmon and others' Random123."""
    words = [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    key = philox_key(np.zeros(2, np.uint32))
    assert jax.random.bits(key, (), np.uint32) == np.bitwise_xor.reduce(words)
    with jax.enable_x64(True):
        assert int(jax.random.bits(key, (), np.uint64)) == words[0] << 32 | words[1]


@pytest.mark.parametrize("x64", [False, True])
def test_philox_gives_the_words_of_the_first_release(x64):
    @jax.jit
    def words(seed):
        key = jax.random.split(jax.random.fold_in(philox_key(seed), 3))[1]
        return jax.random.key_data(key), jax.random.bits(key, (2, 2), np.uint32)

    with jax.enable_x64(x64):
        key, bits = words(np.array([7, 11], np.uint32))
    assert key.tolist() == [883860002, 507679205]
    assert bits.tolist() == [[2897622426, 277343105], [2208117287, 365702541]]


def test_uniform_and_normal_numbers_are_those_of_the_first_release():
    @jax.jit
    def numbers(words):
        key = philox_key(words)
        return jax.random.uniform(key, (2,)), jax.random.normal(key, (2,))

    with jax.enable_x64(True):
        uniform, normal = numbers(np.array([883860002, 507679205], np.uint32))
    assert uniform.tolist() == [0.47924093388814715, 0.2564242258706275]
    assert_allclose(np.asarray(normal), [-0.05205876672415864, -0.654408822761271], rtol=1e-14)


def test_uniform_integers_are_the_high_word_of_the_product():
    key = philox_key(np.array([1, 2], np.uint32))
    bounds = np.random.default_rng(0).integers(1, 2**31, 1000, np.int32)
    bits = np.asarray(jax.random.bits(key, (1000,), np.uint32), np.int64)
    assert_array_equal(uniform_below(key, jax.numpy.asarray(bounds)), bits * bounds >> 32)


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0, 0.1, 3]))
def test_the_alias_table_gives_the_probabilities(seed, spread):
    rng = np.random.default_rng(seed)
    member = rng.random(50) < 0.7
    mass = np.exp(spread * rng.normal(size=50))
    mass /= mass[member].mean()
    with jax.enable_x64(True):
        keep, alias = map(np.asarray, jax.jit(alias_table)(mass, member))
    reached = keep * member + np.bincount(alias, (1 - keep) * member, 50)
    assert_allclose(reached, mass * member, atol=1e-10)


@pytest.mark.parametrize("x64", [True, False])
def test_a_batch_of_over_two_billion_counts_has_wide_indices_or_is_refused(x64):
    picks = jax.ShapeDtypeStruct((2**16, 2**15), "int32")
    with jax.enable_x64(x64), contextlib.nullcontext() if x64 else pytest.raises(InputError):
        steps = jax.make_jaxpr(jax.vmap(tally))(picks)
        assert "i64[2147483648]" in str(steps)
