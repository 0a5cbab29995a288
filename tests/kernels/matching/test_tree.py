"""The k-d tree finds what the dense search does, ties and all."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from jaxps.kernels.matching import mahalanobis, tree

pytestmark = pytest.mark.usefixtures("x64")
DENSE = {own: jax.jit(partial(mahalanobis.search, own_arm=own)) for own in (False, True)}


@pytest.mark.parametrize("own_arm", [False, True])
@given(
    seed=st.integers(0, 10**6),
    levels=st.sampled_from([2, 5, 10**6]),
    k=st.sampled_from([1.0, 3.0, 500.0]),
    caliper=st.sampled_from([np.inf, 0.33]),
)
def test_equals_the_dense_search(own_arm, seed, levels, k, caliper):
    rng = np.random.default_rng(seed)
    position = rng.integers(levels, size=(3, 120)) / levels
    d, weights = 1.0 * (rng.random(120) < 0.3), 1.0 * rng.poisson(1.2, 120)
    arguments = position, d, weights, weights * (rng.random(120) < 0.7), rng.normal(size=(2, 120))
    found = tree.search(*arguments, k, caliper, own_arm=own_arm)
    for ours, dense in zip(found, DENSE[own_arm](*arguments, k, caliper), strict=True):
        assert_allclose(ours, dense, rtol=1e-9, atol=1e-11)
