from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import as_arrays
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from tests import brute
from tests.samples import arrays, good_overlap

pytestmark = pytest.mark.usefixtures("x64")


def tied(seed=0, n=90):
    rng = np.random.default_rng(seed)
    p = rng.choice(rng.uniform(0.05, 0.95, n // 2), n)
    d = 1.0 * (rng.random(n) < p)
    y = np.sin(9 * p) + d + rng.normal(scale=0.3, size=n)
    return ps.Sample(d=d, y=y, weights=1.0 * rng.poisson(1.3, n), score=p)


def fixed(smoother):
    return lambda *_: smoother


def validated(fit, kernel):
    return brute.cross_validated(partial(brute.local, fit, kernel), brute.BANDWIDTHS)


CASES = [
    (ps.Nearest(), "ate", fixed(brute.nearest(1))),
    (ps.Nearest(3, caliper=0.02), "att", fixed(brute.nearest(3, caliper=0.02))),
    (ps.Nearest(4, kernel="epanechnikov"), "atc", fixed(brute.nearest(4, "epanechnikov"))),
    (ps.Nearest("cv"), "att", brute.cross_validated(brute.nearest, brute.NEIGHBORS)),
    (ps.Radius(0.01), "atc", fixed(brute.radius(0.01))),
    (ps.Radius(), "att", brute.cross_validated(brute.radius, brute.BANDWIDTHS)),
    (ps.Kernel(bandwidth=0.015), "att", fixed(brute.local("constant", "epanechnikov", 0.015))),
    (ps.Kernel("gaussian"), "atc", validated("constant", "gaussian")),
    (ps.LocalLinear(density_trim=0.05), "att", validated("linear", "epanechnikov")),
    (ps.LocalLinear("gaussian", np.inf), "att", fixed(brute.local("linear", "gaussian", np.inf))),
    (
        ps.LocalLinear(span=0.25),
        "att",
        fixed(brute.nearest(0.25, "epanechnikov", fit="linear", span=True)),
    ),
    (
        ps.LocalLinear("gaussian", span=0.25),
        "att",
        fixed(brute.nearest(0.25, "gaussian", fit="linear", span=True)),
    ),
    (ps.Ridge(), "ate", validated("ridge", "epanechnikov")),
    (ps.Ridge("gaussian"), "att", validated("ridge", "gaussian")),
]


def outcome(estimator, sample):
    pipeline, sample = pipeline_of(estimator), jax.device_get(as_arrays(sample))
    fit = HostEvaluation(WholeSample([pipeline], prepare([pipeline], sample)), pipeline)
    return effect_of(fit.estimates).value, fit.weights, fit.weighted.target.sum()


@pytest.mark.parametrize(
    ("method", "estimand", "choose"), CASES, ids=lambda c: getattr(c, "name", "")
)
def test_equals_the_definition_in_any_row_order(method, estimand, choose):
    estimator = ps.Estimator(method, estimand)
    for seed in (0, 1):
        _, d, y, _, w, p = sample = tied(seed)
        value, weights, size = outcome(estimator, sample)
        expected = brute.matching(choose, estimand, p, d, y, w, method.density_trim)
        assert_allclose(value, expected, rtol=1e-8)
        assert_allclose(weights @ ((2 * d - 1) * y) / size, expected, rtol=1e-8)
        assert_allclose([weights @ d, weights @ (1 - d)], size, rtol=1e-8)
        order = np.random.default_rng(seed).permutation(len(d))
        shuffled = outcome(estimator, jax.tree.map(lambda a, order=order: a[order], sample))
        assert_allclose(shuffled[0], value, rtol=1e-10)
        assert_allclose(shuffled[1], weights[order], atol=1e-9)


def test_cross_validation_on_the_gaussian_lattice():
    _, d, y, _, w, p = sample = tied(0, 600)
    expected = brute.matching(validated("ridge", "gaussian"), "att", p, d, y, w)
    value, weights, size = outcome(ps.Estimator(ps.Ridge("gaussian"), "att"), sample)
    assert_allclose([value, weights @ ((2 * d - 1) * y) / size], expected, rtol=1e-8)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_stratification_weights_strata_by_their_target(estimand):
    _, d, y, _, w, p = sample = tied()
    rows = pd.DataFrame({"p": p, "d": d, "y": y}).iloc[np.repeat(np.arange(90), w.astype(int))]
    groups = rows.groupby([pd.qcut(rows.p, 12, duplicates="drop"), "d"], observed=True).y
    means, sizes = groups.mean().unstack().dropna(), groups.size().unstack().dropna()
    assert len(sizes) < 12, "the case should have a stratum with one arm"
    target = sizes[{"ate": [0, 1], "att": [1], "atc": [0]}[estimand]].sum(axis=1)
    value, *_ = outcome(ps.Estimator(ps.Stratify(12), estimand), sample)
    assert_allclose(value, np.average(means[1] - means[0], weights=target), rtol=1e-10)


@pytest.mark.parametrize(("link", "width"), [("probit", 3), ("logit", 20)])
def test_equal_covariates_get_bit_equal_scores(link, width):
    rng = np.random.default_rng(0)
    kinds = rng.integers(60, size=997)
    x = np.column_stack([np.ones(60), rng.normal(size=(60, width - 1))])[kinds]
    d, y = rng.integers(2, size=997), rng.normal(size=997)
    cells = pd.DataFrame({"kind": kinds, "d": d, "y": y}).groupby(["kind", "d"]).y.mean().unstack()
    expected = (y - cells[0].values[kinds])[d == 1].mean()
    estimator = ps.Estimator(ps.Radius(0.0), "att", link, shrink=0.1)
    assert_allclose(estimator(ps.Sample(x, d, y)).value, expected, rtol=1e-10)


def test_no_match_is_a_status():
    effect = ps.Estimator(ps.Radius(1e-12), "att")(arrays())
    assert effect.status == ps.Status.NO_MATCH


@pytest.mark.coverage
def test_nearest_neighbour_intervals_cover():
    design = ps.designs.KitagawaMuris(gamma=0.7, sigma=0.7)
    estimators = {
        "pair": ps.Estimator("nearest"),
        "four": ps.Estimator(ps.Nearest(4)),
        "att": ps.Estimator(ps.Nearest(2), "att"),
        "atc": ps.Estimator(ps.Nearest(4, kernel="epanechnikov"), "atc"),
    }
    table = ps.simulate(design, estimators, 1000, 3000, inference="analytic").table()
    assert table.coverage.between(0.93, 0.97).all(), table
    assert_allclose(table.mean_std_error, table.sd, rtol=0.06)


@pytest.mark.coverage
def test_ridge_intervals_cover():
    estimators, inference = {"ridge": ps.Estimator("ridge")}, ps.Bootstrap(99)
    table = ps.simulate(good_overlap, estimators, 200, 1500, truth=1.0, inference=inference).table()
    assert 0.93 <= table.coverage[0] <= 0.97, table


@pytest.mark.coverage
@pytest.mark.parametrize(
    "method", [ps.Radius(0.01), ps.Ridge(), ps.LocalLinear(span=0.2)], ids=repr
)
def test_smoothers_undo_sampling_on_the_outcome(method):
    """Without its weights, such a sample gives an effect of about 0.7."""
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0.2, 0.8, 40_000), rng.normal(size=40_000)
    d = rng.random(len(x)) < x
    chance = np.where((noise > 0) & ~d, 0.9, 0.4)
    rows = pd.DataFrame({"p": x, "d": d, "y": x + d + noise, "w": 1 / chance})
    options = {"score": "p", "weights": "w", "estimand": "att", "inference": None}
    result = ps.estimate(rows[rng.random(len(x)) < chance], "d", "y", method=method, **options)
    assert abs(result.effect - 1) < 0.06
