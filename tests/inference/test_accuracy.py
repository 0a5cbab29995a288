"""A draw is within 1e-4 standard errors of its exact value, on hard samples too."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxps as ps
from jaxps.engine.devices import run_once
from jaxps.estimators.bundle import Bundle
from jaxps.inference import accuracy, bootstrap
from jaxps.kernels.fitting.links import LINKS
from jaxps.kernels.fitting.start import ROUGH_ROWS, approach
from tests import brute

pytestmark = pytest.mark.usefixtures("x64")
KEY, ROWS, DRAWS = jax.random.key(3), ROUGH_ROWS + 476, 256
KINDS = [
    "plain",
    "rare treatment",
    "near separation",
    "rare category",
    "separated category",
    "badly scaled",
    "heavy tails",
    "discrete",
    "wild weights",
    "predictable outcome",
    "large level",
]


def hard_sample(kind, seed=0, n=ROWS):
    """Sorted by arm, which is the worst order for rounding."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    if kind == "heavy tails":
        x[:, 3] = rng.standard_cauchy(n)
    if kind in ("discrete", "large level"):
        x[:, 1:] = rng.integers(4, size=(n, 1)) == [1, 2, 3]
    coef = {"rare treatment": [-4.5, 1, -0.5, 0.2], "near separation": [0, 25, -8, 1]}
    d = 1.0 * (rng.random(n) < special.expit(x @ coef.get(kind, [-0.5, 0.8, -0.5, 0.2])))
    if kind.endswith("category"):
        x[:, 3], d[:4] = np.arange(n) < 4, [kind == "rare category", 0, 0, 0]
    noise = 1e-3 if kind == "predictable outcome" else 1
    y = x @ [1e5 if kind == "large level" else 1, 1, 0.5, 0.1] + d + noise * rng.normal(size=n)
    if kind == "badly scaled":
        x[:, 1:] = np.column_stack([1e9 * x[:, 1], 1e4 + x[:, 2], 1e-9 * (x[:, 1] + x[:, 3] / 1e3)])
    weights = 1e-6 * np.exp(2 * rng.normal(size=n)) if kind == "wild weights" else np.ones(n)
    return ps.Sample(*(a[np.argsort(d, kind="stable")] for a in (x, d, y, x, weights)))


def resampler(estimator, sample, exact=False):
    sensitivity = accuracy.Sensitivity.of([estimator], exact)
    set_up, bundle = partial(bootstrap.set_up, scheme="ordinary"), Bundle.of([estimator])
    return run_once(set_up, sample.x.size, bundle, sample, None, False, sensitivity)


def gap(estimator, sample):
    """The largest error of a draw, in standard errors."""
    exact = bootstrap.run_draws(resampler(estimator, sample, exact=True), KEY, DRAWS)
    draws = ps.resample(estimator, sample, KEY, DRAWS, stratify=False)
    assert_array_equal(draws.status, exact.status[:, 0])
    return np.nanmax(np.abs(draws.value - exact.value[:, 0])) / np.nanstd(exact.value)


@jax.jit
def counts_and_shortcuts(job):
    """Each draw's counts, and whether it is done without the safeguarded fit."""

    def one(number):
        counts = bootstrap.draw_counts(
            job.plan, "ordinary", bootstrap.key_words(KEY), number, float
        )
        data = job.data
        return counts, approach(LINKS["logit"], data.starts["logit"], data.d, counts)[2]

    return jax.vmap(one)(np.arange(32))


OVERLAP = ps.Estimator(estimand="ato")


@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
@pytest.mark.parametrize("kind", KINDS)
def test_draws_are_close_to_exact_refits(kind, seed):
    assert gap(OVERLAP, hard_sample(kind, seed)) < 1e-4


@pytest.mark.parametrize("kind", ["plain", "near separation", "rare category"])
def test_draws_are_close_to_statsmodels(kind):
    x, d, y, *_ = sample = hard_sample(kind)
    draws = ps.resample(OVERLAP, sample, KEY, DRAWS, stratify=False).value
    counts = np.asarray(counts_and_shortcuts(resampler(OVERLAP, sample))[0])
    for value, w in zip(draws[:12], counts[:12], strict=True):
        # A category that has one arm only is predicted perfectly, and gets no overlap weight.
        lone = (x[:, 3] == 1) & (len(set(d[(x[:, 3] == 1) & (w > 0)])) < 2)
        used = (w > 0) & ~lone
        columns = x[used][:, x[used].any(0)]
        tilted = w[used] * np.abs(d[used] - brute.scores(columns, d[used], w[used]))
        means = [np.average(y[used], weights=tilted * (d[used] == arm)) for arm in (1, 0)]
        assert_allclose(value, means[0] - means[1], rtol=0, atol=1e-4 * draws.std())


def test_the_safeguarded_fit_takes_the_hard_draws_and_no_others():
    for kind in ("plain", "badly scaled", "separated category"):
        assert counts_and_shortcuts(resampler(OVERLAP, hard_sample(kind)))[1].all()
    assert not counts_and_shortcuts(resampler(OVERLAP, hard_sample("predictable outcome")))[1].any()
    sample = hard_sample("rare category")
    counts, done = counts_and_shortcuts(resampler(OVERLAP, sample))
    treated, controls = (counts @ (sample.x[:, 3] * (sample.d == arm)) > 0 for arm in (1, 0))
    assert (treated != controls).any()
    assert not done[treated != controls].any()
    assert done[treated == controls].mean() > 0.5


@pytest.mark.parametrize(
    "options", [{"trim": "crump"}, {"method": "stratify"}, {"method": "ridge"}, {"shrink": "cv"}]
)
def test_an_estimator_that_jumps_gets_exact_draws(options):
    assert accuracy.Sensitivity.of([ps.Estimator(), ps.Estimator(**options)]).exact


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"link": "probit"},
        {"method": "ipw1"},
        {"method": "aipw", "estimand": "att"},
        {"fit": "entropy", "estimand": "att"},
    ],
    ids=str,
)
def test_other_estimators_are_close_too(options):
    # No weights balance arms that barely overlap.
    kinds = [k for k in KINDS if k != "near separation" or "fit" not in options]
    gaps = {kind: gap(ps.Estimator(**options), hard_sample(kind)) for kind in kinds}
    assert max(gaps.values()) < 1e-4, gaps


@pytest.mark.slow
def test_traced_draws_can_be_batched_and_differentiated():
    sample = hard_sample("plain")

    def spread(scale):
        weights = 1 + scale * (sample.x[:, 1] > 0)
        return ps.resample(OVERLAP, sample._replace(weights=weights), KEY, 4).value.std()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spread)))(np.array([0.499, 0.5, 0.501]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, rtol=1e-4)
