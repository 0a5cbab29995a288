import jax
import numpy as np
import pytest

from jaxps import InputError, kernels
from jaxps.kernels.outcomes.quantiles import interpolated_quantiles

pytestmark = pytest.mark.usefixtures("x64")
D, HALF = np.array([[0, 0, 0], [0, 1, 1], [1, 1, 0]]), np.full((3, 3), 0.5)


def test_a_traced_grace_period_lets_one_wait():
    found = jax.jit(lambda grace: kernels.period_weights(D, HALF, grace=grace))(1)
    expected = [[[2, 4, 8], [2, 0, 0], [0, 0, 0]], [[1, 0, 0], [1, 2, 4], [1, 2, 0]]]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "change",
    [{"d": 2 * D}, {"scores": 0 * HALF}, {"scores": 3 * HALF}, {"followed": 1 - np.eye(3)}],
)
def test_invalid_panels_give_nan(change):
    assert np.isnan(kernels.period_weights(**{"d": D, "scores": HALF} | change)).all()


def test_risks_are_nan_after_an_event_and_where_nobody_is_left():
    event, weights = np.array([[1, 0], [0, 0]]), np.array([[1, 0], [1, 0]])
    np.testing.assert_array_equal(kernels.period_risks(event, weights), [0.5, np.nan])
    assert np.isnan(kernels.period_risks(event, np.ones((2, 2)))).all()
    with pytest.raises(InputError, match="scores has shape"):
        kernels.period_weights(D, HALF[0])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_percentiles_of_many_weights_are_those_of_the_repeated_values(dtype):
    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=2**18) * 3).round(2).astype(dtype)
    counts, levels = rng.poisson(0.5, 2**18), np.array([0, 0.013, 0.5, 0.99, 1])
    found = jax.jit(interpolated_quantiles)(values, counts.astype(dtype), levels.astype(dtype))
    expected = np.quantile(np.repeat(values, counts), levels)
    np.testing.assert_allclose(found, expected, 1e-10 if dtype == np.float64 else 1e-3)
