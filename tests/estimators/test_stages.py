"""The stages are one definition: in NumPy and in JAX, and for a summary that they do not know."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.backends import padding
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import padded
from jaxps.estimators.summaries.means import Summary
from jaxps.inference.draws import refits, resampling, schemes
from jaxps.inference.whole_sample import HostEvaluation, WholeSample
from jaxps.kernels.fitting import likelihood
from jaxps.kernels.weights import by_arm
from tests import brute
from tests.samples import MODEL, arrays, frame

pytestmark = pytest.mark.usefixtures("x64")


@dataclass(frozen=True)
class Variances(Summary):
    """Each arm's weighted variance."""

    def summarize(self, adjustment, arms):
        data, _, _, weights = adjustment.rows.whole
        shares = by_arm(weights, data.d, arms)
        shares /= shares.sum(1, keepdims=True)
        return jnp.dot(shares, data.y**2) - jnp.dot(shares, data.y) ** 2


def variances(sample, w):
    x, d, y, *_ = sample
    p = brute.scores(x, d, w)
    return np.array([np.cov(y, aweights=w * h, ddof=0) for h in ((1 - d) / (1 - p), d / p)])


def test_a_new_summary_gets_its_sandwich_draws_and_jackknife():
    sample, cluster = arrays(), (np.arange(150) % 10).astype(np.int32)
    pipeline = dataclasses.replace(pipeline_of(ps.Estimator()), summary=Variances())
    data = prepare(
        [pipeline], padded(sample._replace(cluster=cluster), padding.capacity(len(sample.d)))
    )
    fit = HostEvaluation(WholeSample([pipeline], data), pipeline)
    assert_allclose(fit.estimates.values, variances(sample, sample.weights), rtol=1e-9)

    members = 1.0 * (cluster == np.arange(10)[:, None])
    moves = np.array([variances(sample, 1 + h) - variances(sample, 1 - h) for h in 1e-5 * members])
    assert_allclose(fit.covariances[0], moves.T @ moves / 4e-10, rtol=1e-5)

    (deleted,) = refits.refit([fit], resampling.deletions_for(fit.data, 2, None))
    expected = [variances(sample, 1 - own) for own in members]
    assert_allclose(np.sort(deleted.values, 0), np.sort(expected, 0), rtol=1e-8)

    draws = resampling.draws_for(fit.data, 2, ps.Bootstrap(4), 0, None)
    plan = jax.device_put(draws.plan)
    for number, values in enumerate(refits.refit([fit], draws)[0].values):
        counts = schemes.draw_counts(plan, "ordinary", draws.words, number, float)
        assert_allclose(values, variances(sample, np.asarray(counts[:150])), rtol=1e-8)


@pytest.mark.parametrize("method", ["ipw", "ipw1", "wls", "ra", "ipwra", "aipw"])
def test_matching_weights_are_the_same_from_frames_and_from_arrays(method):
    x, d, y, *_ = sample = arrays(n=300)
    outcome = "y" if method in ("ipw", "ipw1") else "y ~ a + b"
    result = ps.estimate(frame(), MODEL, outcome, method=method, estimand="atm", inference=None)
    assert_allclose(result.effect, ps.Estimator(method, "atm")(sample).value, rtol=1e-10)
    if method == "ipw":
        p = brute.scores(x, d, sample.weights)
        weights = np.minimum(p, 1 - p) / np.where(d > 0, p, 1 - p)
        assert_allclose(result.weights, weights, rtol=1e-8)
        assert_allclose(ps.kernels.propensity_weights(p, d, estimand="atm"), weights, rtol=1e-12)
        means = [np.average(y, weights=weights * (d == arm)) for arm in (1, 0)]
        assert_allclose(result.effect, means[0] - means[1], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize("options", [{}, {"link": "probit"}, {"fit": "entropy"}], ids=str)
def test_a_pilot_fit_changes_no_number(options, monkeypatch):
    """The pilot's rows hold no member of one category, and one arm only of another."""
    rows = frame(n=3000).assign(c=lambda f: 1 * (f.index % 130 == 1))
    rows["e"] = 1 * ((rows.index % 13 > 0) | (rows.d == 0)) * (rows.index % 7 == 0)

    def analyse():
        result = ps.estimate(rows, MODEL + " + c + e", "y", **options)
        return result.effect, result.std_error

    expected = analyse()
    monkeypatch.setattr(likelihood, "_PILOT_CELLS", 0)
    assert_allclose(analyse(), expected, rtol=1e-9)
