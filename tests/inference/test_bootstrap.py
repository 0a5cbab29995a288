from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxps as ps
from jaxps.inference.draws import schemes
from jaxps.inference.intervals import bootstrap_interval
from tests import brute
from tests.samples import arrays, good_overlap

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(5)


def rows(sample, cluster=None):
    return sample.d, sample.weights, cluster


def counts(plan, scheme="ordinary", draws=4000):
    return np.asarray(_counts(plan, scheme, np.arange(draws)))


@partial(jax.jit, static_argnums=1)
@partial(jax.vmap, in_axes=(None, None, 0))
def _counts(plan, scheme, number):
    return schemes.draw_counts(plan, scheme, schemes.key_words(KEY), number, float)


def equal_plan(rows, *options):
    return schemes.equal_plan(*rows, *options)


@pytest.mark.parametrize("scheme", ["ordinary", "bayesian"])
def test_counts_have_the_right_totals_and_moments(scheme):
    sample = arrays()._replace(weights=1.0 * (np.arange(150) % 10 > 0))
    present = sample.weights > 0
    drawn = counts(equal_plan(rows(sample), True), scheme)
    assert not drawn[:, ~present].any()
    assert_allclose(drawn @ sample.d, sample.d[present].sum())
    assert_allclose(drawn.sum(1), present.sum())
    assert_allclose(drawn[:, present].mean(0), 1, atol=4.5 / np.sqrt(4000))
    assert_allclose(drawn[:, present].var(), 1, atol=0.05)
    assert (counts(equal_plan(rows(sample), False), scheme) @ sample.d).std() > 4


@pytest.mark.parametrize("scheme", ["ordinary", "bayesian"])
def test_any_number_of_arms_keep_their_sizes(scheme):
    arm = np.random.default_rng(0).choice(4, 150, p=[0.1, 0.5, 0, 0.4])
    sample = arrays()._replace(d=1.0 * arm, weights=1.0 * (np.arange(150) % 10 > 0))
    members = (arm[:, None] == np.arange(4)) * sample.weights[:, None]
    within, pooled = (counts(equal_plan(rows(sample), s, 4), scheme) for s in (True, False))
    assert_allclose(within @ members - members.sum(0), 0, atol=1e-10)
    assert (pooled @ members[:, 0]).std() > 2
    for drawn in (within, pooled):
        assert_allclose(drawn.sum(1), members.sum())
        assert_allclose(drawn.mean(0), sample.weights, atol=4.5 / np.sqrt(4000))


def test_clusters_are_drawn_whole():
    sample = arrays()
    cluster = np.arange(150) // 5
    drawn = counts(equal_plan(rows(sample, cluster), True)).reshape(-1, 30, 5)
    assert (drawn == drawn[..., :1]).all()
    assert (drawn[..., 0].sum(1) == 30).all()
    nested = sample._replace(d=1.0 * (cluster % 3 == 0))
    assert (counts(equal_plan(rows(nested, cluster), True)) @ nested.d == 50).all()


def test_generalized_counts_follow_equations_3_and_4():
    sample = arrays()
    chances = np.random.default_rng(0).exponential(size=150) + 0.2
    drawn = counts(jax.jit(schemes.generalized_plan)(sample.d, chances))
    for arm in (sample.d == 1, sample.d == 0):
        expected = arm.sum() * chances[arm] / chances[arm].sum()
        picks = drawn[:, arm] * expected
        assert_allclose(picks, np.round(picks), atol=1e-9)
        assert_allclose(picks.sum(1), arm.sum())
        assert stats.chisquare(picks.sum(0), 4000 * expected).pvalue > 0.001


def test_each_draw_refits_the_whole_pipeline():
    x, d, y, z, *_ = sample = arrays()
    estimator = ps.Estimator("wls", link="probit", shrink="fixed", trim="crump", cap=5)
    draws = ps.resample(estimator, sample, KEY, 12, stratify=True)
    for value, w in zip(draws.value, counts(equal_plan(rows(sample), True), draws=12), strict=True):
        p = (1 - 150**-0.5) * brute.scores(x, d, w, "probit") + 150**-0.5 * d.mean()
        mean1, mean0 = brute.weighting("wls", "ate", p, d, y, z, w * (abs(p - 0.5) <= 0.4), cap=5)
        assert_allclose(value, mean1 - mean0, rtol=1e-8)
    inside = jax.jit(lambda sample, key: ps.resample(estimator, sample, key, 7, stratify=True))(
        sample, KEY
    )
    assert_allclose(inside.value, draws.value[:7], rtol=1e-10)


@pytest.mark.slow
def test_wide_draws_by_bfgs_equal_exact_refits():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1500), rng.normal(size=(1500, 69)), np.arange(1500) < 3])
    d = 1.0 * (rng.random(1500) < special.expit(x[:, 1]))
    d[:3] = [1, 0, 0]
    sample = ps.Sample(x, d, x[:, 1] + rng.normal(size=1500), weights=np.ones(1500))
    run = partial(ps.resample, ps.Estimator(estimand="ato"), key=KEY, draws=8, stratify=True)
    draws = jax.jit(run)(sample)
    assert_allclose(run(sample).value, draws.value, rtol=0, atol=1e-4 * draws.value.std())
    for value, w in zip(draws.value, counts(equal_plan(rows(sample), True), draws=8), strict=True):
        p = brute.scores(x[w > 0], d[w > 0], w[w > 0])
        tilted = w[w > 0] * np.abs(d[w > 0] - p)
        means = [np.average(sample.y[w > 0], weights=tilted * (d[w > 0] == a)) for a in (1, 0)]
        assert_allclose(value, means[0] - means[1], atol=1e-8)


def test_intervals_agree_with_scipy():
    data = np.random.default_rng(0).exponential(size=60)
    centred = data - data.mean()
    skew = (centred**3).sum() / (centred**2).sum() ** 1.5 / 6
    for kind in ("percentile", "basic", "bca"):
        peer = stats.bootstrap([data], np.mean, n_resamples=999, method=kind, rng=0)
        draws = np.append(peer.bootstrap_distribution, np.nan)
        ours = bootstrap_interval(kind, data.mean(), draws, 0.95, skew)
        assert_allclose(ours, peer.confidence_interval, rtol=1e-9)


@pytest.mark.coverage
@pytest.mark.parametrize(
    "inference",
    [
        "analytic",
        ps.Bootstrap(399),
        ps.Bootstrap(399, "bayesian", interval="percentile"),
        ps.Bootstrap(399, interval="bca"),
    ],
    ids=str,
)
def test_intervals_cover(inference):
    estimators = {"ipw": ps.Estimator(), "aipw": ps.Estimator("aipw")}
    table = ps.simulate(good_overlap, estimators, 400, 3000, truth=1.0, inference=inference).table()
    assert table.coverage.between(0.935, 0.965).all(), table
