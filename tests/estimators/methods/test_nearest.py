import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxps as ps
from jaxps.estimators.method import Uses
from tests import brute
from tests.samples import LALONDE, MODEL, arrays, frame, good_overlap

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
SEEDS = st.integers(0, 10**6)


def shares_of(squares, k, caliper=np.inf, tie=0.0):
    """(n, n) each row's equal shares in its k nearest, and in all that are as near."""
    limit = np.minimum(np.sort(squares)[:, [k - 1]] + tie, caliper**2)
    near = squares <= limit
    return near / np.maximum(near.sum(1, keepdims=True), 1)


def apart(squares, d):
    """The squared distances to the other arm, and to the other rows of a row's own."""
    same = d[:, None] == d
    return np.where(same, np.inf, squares), np.where(
        same & ~np.eye(len(d), dtype=bool), squares, np.inf
    )


def effect_and_error(shares, target, effects, noise):
    used = shares[target]
    uses, effect = used.sum(0), effects[target].mean()
    reuse = uses**2 + 2 * target * uses - (used**2).sum(0)
    return effect, np.sqrt(((effects[target] - effect) ** 2).sum() + reuse @ noise) / target.sum()


def assert_lists(result, shares, target, squares, d):
    seeker, donor = np.nonzero(shares * target[:, None])
    expected = pd.DataFrame(
        {
            "set": np.cumsum(target)[seeker] - 1,
            "treated": np.where(d[seeker] == 1, seeker, donor),
            "control": np.where(d[seeker] == 1, donor, seeker),
            "distance": np.sqrt(squares[seeker, donor]),
        }
    )
    assert_allclose(result.matches().sort_values(list(expected)[:3]), expected, atol=1e-9)
    assert_allclose(result.weights, target + shares[target].sum(0), atol=1e-10)
    assert np.count_nonzero(result.weights) == np.count_nonzero(target + shares[target].sum(0))


@pytest.mark.parametrize(("estimand", "adjusted_for"), [("att", ""), ("ate", "ab"), ("atc", "a")])
@settings(max_examples=8)
@given(seed=SEEDS, k=st.integers(1, 4), caliper=st.sampled_from([0.3, 50]), tied=st.booleans())
def test_mahalanobis_follows_its_definition(estimand, adjusted_for, seed, k, caliper, tied):
    data = frame(seed).round({"a": 1, "b": 0} if tied else {})
    x, d, y = data[["a", "b"]].to_numpy(), data.d.to_numpy(), data.y.to_numpy()
    squares = cdist(x, x, "mahalanobis", VI=np.linalg.inv(np.cov(x.T, ddof=0))) ** 2
    across, within = apart(squares, d)
    shares = shares_of(across, k, caliper, 1e-10)
    target = (shares.sum(1) > 0) & {"ate": True, "att": d == 1, "atc": d == 0}[estimand]
    imputed, z = shares @ y, np.column_stack([np.ones(300), data[list(adjusted_for)]])
    for arm in (0, 1):
        fitted = z @ brute.least_squares(z, y, shares[target].sum(0) * (d == arm))
        imputed += (d != arm) * (fitted - shares @ fitted)
    noise = [np.var(y[row > 0], ddof=1) for row in shares_of(within, 1, tie=1e-10) + np.eye(300)]
    expected = effect_and_error(shares, target, (2 * d - 1) * (y - imputed), noise)

    method = ps.Nearest(k, caliper, distance="mahalanobis", bias_adjust=bool(adjusted_for))
    outcome = "y ~ a" if adjusted_for == "a" else "y"
    rescaled = data.assign(b=1e4 * data.b + data.a)
    result = ps.estimate(rescaled, MODEL, outcome, method=method, estimand=estimand)
    assert_allclose([result.effect, result.std_error], expected, rtol=1e-8)
    assert_lists(result, shares, target, squares, d)


@settings(max_examples=8)
@given(seed=SEEDS, k=st.integers(1, 4), caliper=st.sampled_from([0.005, 1]), tied=st.booleans())
def test_errors_and_matches_on_a_known_score(seed, k, caliper, tied):
    data = frame(seed)
    d, y, p = data.d.to_numpy(), data.y.to_numpy(), 1 / (1 + np.exp(-data.a.to_numpy()))
    p = (np.floor(p * 254) + 1) / 256 if tied else p
    squares = (p[:, None] - p) ** 2
    across, within = apart(squares, d)
    shares, own = shares_of(across, k, caliper), shares_of(within, 1)
    target = shares.sum(1) > 0
    noise = (y - own @ y) ** 2 / (1 + own.max(1))
    expected = effect_and_error(shares, target, (2 * d - 1) * (y - shares @ y), noise)
    result = ps.estimate(data.assign(p=p), "d", "y", score="p", method=ps.Nearest(k, caliper))
    assert_allclose([result.effect, result.std_error], expected, rtol=1e-8)
    assert_lists(result, shares, target, squares, d)


@pytest.mark.usefixtures("x64")
def test_in_mahalanobis_matching_a_count_is_that_many_rows():
    sample, counts = arrays(), np.resize([0, 1, 2, 0, 3, 0], 150)
    estimator = ps.Estimator(ps.Nearest(3, distance="mahalanobis", bias_adjust=True))
    repeated = jax.tree.map(lambda a: np.repeat(a, counts, 0), sample)
    counted = estimator(sample._replace(weights=1.0 * counts))
    assert_allclose(counted.value, estimator(repeated).value, rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bias_adjust": True}, "needs distance='mahalanobis'"),
        ({"bias_adjust": "yes"}, "True or False"),
        ({"distance": "linear"}, "distance"),
        ({"distance": "mahalanobis", "k": "cv"}, "needs distance='score'"),
        ({"distance": "mahalanobis", "kernel": "epanechnikov"}, "needs distance='score'"),
        ({"distance": "mahalanobis", "density_trim": 0.1}, "needs distance='score'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.Nearest(**options)


def test_sampling_weights_are_refused():
    with pytest.raises(ps.InputError, match=r"sampling weights.*'ridge'"):
        ps.estimate(frame().assign(w=lambda f: f.a**2), MODEL, "y", method="nearest", weights="w")


def test_only_tuning_and_adjusting_need_the_outcome():
    adjusted = ps.Nearest(distance="mahalanobis", bias_adjust=True)
    assert all(
        Uses.OUTCOME in m.uses for m in (ps.Nearest("cv"), adjusted, ps.Ridge(), ps.Radius())
    )
    blind = ps.Pairs(), ps.Nearest(), ps.Nearest(distance="mahalanobis"), ps.LocalLinear(span=0.5)
    assert not any(Uses.OUTCOME in m.uses for m in blind)


@pytest.mark.slow
@pytest.mark.parametrize(("adjust", "effect"), [(False, 1580.51205034), (True, 1796.99639753)])
def test_the_matching_package_on_lalonde(lalonde, adjust, effect):
    """R's Matching 4.10-8, with the ages jittered."""
    age = lalonde.age.astype(float)
    data = lalonde.assign(age=age + 1e-3 * np.sin(np.arange(len(age)) + 1) * age.std())
    method = ps.Nearest(distance="mahalanobis", bias_adjust=adjust)
    result = ps.estimate(data, f"treat ~ {LALONDE}", "re78", method=method, estimand="att")
    assert_allclose(result.effect, effect, rtol=1e-6)


@pytest.mark.coverage
def test_intervals_cover_on_covariates_and_on_a_balancing_score():
    estimators = {
        "mahalanobis": ps.Estimator(ps.Nearest(distance="mahalanobis", bias_adjust=True)),
        "cbps": ps.Estimator(ps.Nearest(2), fit="cbps"),
    }
    table = ps.simulate(
        good_overlap, estimators, 400, 2000, truth=1.0, inference="analytic"
    ).table()
    assert table.coverage.between(0.93, 0.97).all(), table
    assert_allclose(table.mean_std_error, table.sd, rtol=0.06)


def test_more_neighbours_than_donors_are_refused():
    data = frame().assign(late=np.arange(300) >= 290)
    treated = int(data.d.sum())
    method = ps.Nearest(k=treated + 1, distance="mahalanobis")
    with pytest.raises(ps.InputError, match=f"than the {treated} treated rows"):
        ps.estimate(data, MODEL, "y", method=method)
    result = ps.estimate(data, MODEL, "y", method=method, estimand="att", by="late", inference=None)
    assert list(result.subgroups) == [0]
    assert any("late = 1" in text and "more neighbours" in text for text in result.warnings)
