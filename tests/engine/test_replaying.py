import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from numpy.testing import assert_allclose, assert_array_equal

from jaxps.engine.compiled import replaying
from jaxps.kernels.sampling import threefry

pytestmark = pytest.mark.usefixtures("x64")
KEY = random.key(11)


def samplers(key, rate):
    keys = random.split(key, (3, 4)).ravel()
    return [
        random.normal(keys[0], (7, 3)),
        random.normal(keys[1], (5,), "float32"),
        random.bits(keys[2], (3, 3), "uint8"),
        random.poisson(keys[3], 10 * rate, (9,)),
        random.gamma(keys[4], rate, (9,)),
        random.bernoulli(random.fold_in(keys[5], 3), 1 / rate, (40,)),
        random.permutation(keys[6], 30),
        jax.vmap(lambda own: random.uniform(own, (2,)))(random.split(keys[7], 4)),
        jax.lax.scan(lambda a, own: (a + random.normal(own), a), rate, keys)[1],
        jax.nn.softplus(random.truncated_normal(keys[8], -1, rate, (6,))),
        random.randint(keys[9], (), 0, 1000),
        random.normal(keys[10], (0, 2)),
        random.key_data(keys[11]),
    ]


def replayed(function, key, *rest):
    program = jax.make_jaxpr(function)(key, *rest)
    return jax.jit(lambda key, *rest: replaying.replay(program, key)(*rest))(key, *rest)


@pytest.mark.parametrize("partitionable", [True, False])
def test_every_sampler_keeps_its_numbers(monkeypatch, partitionable):
    monkeypatch.setattr(replaying, "jaxpr_as_fun", None)
    with jax.threefry_partitionable(partitionable):
        found, expected = replayed(samplers, KEY, 1.5), jax.jit(samplers)(KEY, 1.5)
    for one, other in zip(found, expected, strict=True):
        assert one.dtype == other.dtype
        assert_allclose(one * 1.0, other * 1.0, rtol=1e-14 if one.itemsize == 8 else 1e-6)


@pytest.mark.parametrize("width", [16, 32, 64])
def test_our_threefry_has_the_bits_of_jax(width):
    expected = random.bits(KEY, (5, 7), f"uint{width}")
    assert_array_equal(threefry.random_bits(KEY, (5, 7), width), expected)
    assert threefry.fold_in(KEY, np.int32(2**31 - width)) == random.fold_in(KEY, 2**31 - width)


def test_a_step_that_cannot_be_replayed_leaves_the_program_as_it_is(monkeypatch):
    def draw(key, scale):
        return scale * random.normal(key, (4,))

    monkeypatch.setattr(replaying, "_take", None)
    assert_allclose(replayed(draw, KEY, 2.0)[0], draw(KEY, 2.0), rtol=1e-14)


def test_what_needs_no_later_argument_is_computed_once():
    def draw(key, scale):
        return jnp.sin(scale * random.normal(key, (4,)))

    def twice(key):
        finish = replaying.replay(jax.make_jaxpr(draw)(key, 1.0), key)
        return finish(1.0), finish(2.0)

    steps = [step.primitive.name for step in jax.make_jaxpr(twice)(KEY).eqns]
    assert (steps.count("erf_inv"), steps.count("sin")) == (1, 2)
