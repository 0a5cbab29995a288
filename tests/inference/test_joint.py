import numpy as np
import pytest
from scipy import integrate, stats

from jaxps.inference.joint import Family, Independent, wald


def all_within(bound, size, correlation):
    """Equally correlated normals are independent given their common part (Dunnett, 1955)."""
    shared, own = np.sqrt(correlation), np.sqrt(1 - correlation)

    def given(z):
        low, high = stats.norm.cdf((np.array([-bound, bound]) - shared * z) / own)
        return stats.norm.pdf(z) * (high - low) ** size

    return integrate.quad(given, -9, 9)[0]


@pytest.mark.parametrize("size", [1, 2, 5, 19])
@pytest.mark.parametrize("correlation", [0, 0.5, 0.95])
def test_simultaneous_intervals_have_their_level(size, correlation):
    errors = np.geomspace(1e-3, 1e3, size)
    family = Family(np.outer(errors, errors) * (correlation + (1 - correlation) * np.eye(size)))
    single = family.level(0.95)
    bound = stats.norm.ppf((1 + single) / 2)
    assert all_within(bound, size, correlation) == pytest.approx(0.95, abs=1e-3)
    assert family.p_value(1 - single) == pytest.approx(0.05, abs=1e-6)


def test_one_contrast_is_a_t_test_and_a_repeated_one_cannot_be_tested():
    assert wald(np.array([3.0]), np.array([[4.0]]), 7).p_value == pytest.approx(
        2 * stats.t.sf(1.5, 7)
    )
    assert np.isnan(wald(np.ones(2), np.ones((2, 2)), np.inf).p_value)


def test_a_family_too_large_to_correlate_is_taken_as_independent():
    assert Independent(6).level(0.9) == pytest.approx(Family(np.eye(6)).level(0.9), 1e-3)
    assert Independent(5000).level(0.95) == pytest.approx(0.95 ** (1 / 5000), 1e-9)
