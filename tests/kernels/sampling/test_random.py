import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.kernels.sampling.counts import alias_table, uniform_below
from jaxps.kernels.sampling.philox import PHILOX


@pytest.mark.parametrize("x64", [False, True])
def test_our_philox_is_that_of_jax(x64):
    def stream(impl):
        key = jax.random.split(jax.random.fold_in(jax.random.key(7, impl=impl), 3))[1]
        return jax.random.uniform(key, (3, 50))

    with jax.enable_x64(x64):
        assert_array_equal(stream(PHILOX), stream("philox4x32"))


def test_uniform_integers_are_the_high_word_of_the_product():
    key, bounds = jax.random.key(0), np.random.default_rng(0).integers(1, 2**31, 1000, np.int32)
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
