"""TMLE against its definition in statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxps as ps
from tests import brute
from tests.samples import MODEL, arrays, frame, good_overlap

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning"),
]
ROWS = frame().assign(sick=lambda f: 1.0 * (f.y > 2), site=np.arange(300) % 6)
X, D, BINOMIAL = sm.add_constant(ROWS[["a", "b"]].values), ROWS.d.values, sm.families.Binomial()


def targeted(y, predictions, weights, target):
    """The effect on an outcome from 0 to 1, given each arm's predictions."""
    means = []
    for arm, m in enumerate(predictions):
        own, offset = arm == D, logit(m.clip(0.0005, 0.9995))
        update = sm.GLM(y[own], np.ones(own.sum()), BINOMIAL, offset[own], var_weights=weights[own])
        means.append(np.average(expit(offset + update.fit(tol=1e-13).params), weights=target))
    return means[1] - means[0]


def defined(y, w, link, estimand):
    p, family = brute.scores(X, D, w), BINOMIAL if link == "logit" else sm.families.Gaussian()
    scaled = (y - y.min()) / np.ptp(y)
    fits = [
        sm.GLM(scaled[a == D], X[a == D], family, var_weights=w[a == D]).fit(tol=1e-13)
        for a in (0, 1)
    ]
    tilt, target = (p, w * D) if estimand == "att" else (1, w)
    weights = w * tilt / np.where(D == 1, p, 1 - p)
    return np.ptp(y) * targeted(scaled, [one.predict(X) for one in fits], weights, target)


@pytest.mark.parametrize(
    ("outcome", "link", "estimand"),
    [("sick", "logit", "ate"), ("y", "logit", "att"), ("y", "identity", "ate")],
)
def test_the_effect_and_its_sandwich_follow_the_definition(outcome, link, estimand):
    options = {
        "outcome_link": link,
        "estimand": estimand,
        "cluster": "site",
        "inference": "analytic",
    }
    result = ps.estimate(ROWS, MODEL, f"{outcome} ~ a + b", method="tmle", **options)
    y, steps = ROWS[outcome].values, 1e-5 * (ROWS.site.values == np.arange(6)[:, None])
    moves = [defined(y, 1 + h, link, estimand) - defined(y, 1 - h, link, estimand) for h in steps]
    assert_allclose(result.effect, defined(y, np.ones(300), link, estimand), rtol=1e-8)
    assert_allclose(result.std_error, np.linalg.norm(moves) / 2e-5, rtol=1e-4)


def test_learners_are_targeted():
    rows, predictions, p = ROWS.assign(fold=ROWS.index % 2), np.empty((2, 300)), np.empty(300)
    for held in (rows.fold.values == 0, rows.fold.values == 1):
        p[held] = LogisticRegression().fit(X[~held, 1:], D[~held]).predict_proba(X[held, 1:])[:, 1]
        for arm in (0, 1):
            train = ~held & (arm == D)
            predictions[arm, held] = sm.OLS(rows.y[train], X[train]).fit().predict(X[held])
    learners = ps.CrossFit(LogisticRegression(), LinearRegression(), "fold", clip=0)
    found = ps.compare(rows, MODEL, "y", ["tmle", "aipw"], learners=learners)
    y, predictions = ((a - rows.y.min()) / np.ptp(rows.y) for a in (rows.y.values, predictions))
    expected = targeted(y, predictions, 1 / np.where(D == 1, p, 1 - p), None) * np.ptp(rows.y)
    assert_allclose(found["tmle"].effect, expected, rtol=1e-8)
    assert_allclose(found["tmle"].std_error, found["aipw"].std_error, rtol=0.1)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, -3.0, 1e7]))
def test_row_order_units_and_counts(seed, scale):
    sample, estimator, rng = arrays(seed), ps.Estimator("tmle"), np.random.default_rng(seed)
    counts = rng.permutation(np.arange(150) % 3 + 1)
    repeated = rng.permutation(np.repeat(np.arange(150), counts))
    other = ps.Sample(*(a[repeated] for a in sample[:4]))
    found = estimator(other._replace(y=scale * (other.y + 5))).value / scale
    assert_allclose(found, estimator(sample._replace(weights=counts)).value, rtol=1e-7)


@pytest.mark.coverage
@pytest.mark.parametrize("wrong", [{}, {"score_columns": [0]}, {"outcome_columns": [0]}], ids=str)
def test_intervals_cover_if_either_model_is_right(wrong):
    estimators = {"tmle": ps.Estimator("tmle", **wrong)}
    table = ps.simulate(good_overlap, estimators, 500, 4000, truth=1, inference="auto").table()
    assert 0.935 < table.coverage[0] < 0.965
