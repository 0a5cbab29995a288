import numpy as np
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

from jaxps.data.whitening import find_basis


@given(st.integers(0, 10**6))
def test_a_column_is_kept_if_it_raises_the_rank(seed):
    rng = np.random.default_rng(seed)
    mixing = rng.integers(-2, 3, (12, 30)) * (rng.random((12, 30)) < 0.15)
    whole = np.column_stack([np.ones(60), rng.integers(-3, 4, (60, 12)) @ mixing])
    values, weights = whole * 10.0 ** rng.integers(-4, 5, 31), rng.integers(0, 4, 60) * 1.0
    ranks = [np.linalg.matrix_rank(whole[weights > 0, : j + 1]) for j in range(31)]
    kept, transform = find_basis(values, weights)
    assert kept == np.flatnonzero(np.diff(ranks, prepend=0)).tolist()
    white = values[:, kept] @ transform.T
    assert_allclose(white.T * weights @ white / weights.sum(), np.eye(len(kept)), atol=1e-9)
    assert not np.triu(transform, 1).any()
