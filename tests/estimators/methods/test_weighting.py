import chex
import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.estimators.bundle import Bundle
from jaxps.estimators.estimates import effect_of
from jaxps.estimators.estimator import pipeline_of
from jaxps.estimators.nuisances.shrinkage import Scored, leave_one_out_index
from jaxps.estimators.pipeline import SharedSolutions, evaluate
from jaxps.estimators.preparing import prepare
from jaxps.estimators.sample import as_arrays
from tests import brute
from tests.samples import arrays

pytestmark = pytest.mark.usefixtures("x64")


def bundle_of(estimators):
    return Bundle.of(list(map(pipeline_of, estimators)))


@jax.jit
def effects(bundle, sample):
    return effect_of(bundle.estimates(prepare(bundle.groups, as_arrays(sample))))


@jax.jit
def amount(estimator, sample):
    pipeline = pipeline_of(estimator)
    return evaluate(pipeline, prepare([pipeline], as_arrays(sample))).nuisances.shrinkage


def counted(seed=0):
    return arrays(seed)._replace(weights=np.random.default_rng(seed).poisson(1.0, 150) * 1.0)


@pytest.mark.parametrize("method", ["ipw1", "ipw", "ipw3", "wls", "ra", "ipwra", "aipw"])
def test_both_means_equal_their_definitions(method):
    x, d, y, z, w, _ = sample = counted()
    p = brute.scores(x, d, w)
    cases = [("ate", {})] + [(e, {}) for e in ("att", "atc", "ato") if method != "ipw3"]
    if method not in ("ra", "ipw3"):
        cases.append(("ate", {"cap": 1.5, "stabilize": True}))
    got = effects(bundle_of([ps.Estimator(method, e, **more) for e, more in cases]), sample)
    expected = np.array([brute.weighting(method, e, p, d, y, z, w, **more) for e, more in cases])
    assert_allclose(np.column_stack([got.mean1, got.mean0]), expected, rtol=1e-8)
    assert_allclose(got.value, expected[:, 0] - expected[:, 1], rtol=1e-8)


def test_shrinks_first_and_then_trims_without_a_refit():
    x, d, y, z, w, _ = sample = counted()
    fitted, share, n = brute.scores(x, d, w, "probit"), w @ d / w.sum(), w.sum()
    cases = [
        ("fixed", n**-0.5, "crump", lambda p: (p >= 0.1) & (p <= 0.9)),
        (ps.FixedShrink(2, 0.7), 2 * n**-0.7, (0.2, 0.6), lambda p: (p >= 0.2) & (p <= 0.6)),
        (0.3, 0.3, "minmax", lambda p: (p > p[d * w > 0].min()) & (p < p[(1 - d) * w > 0].max())),
        (0.3, 0.3, ps.MinMaxTrim(4), lambda p: (p > copies(p, d)[3]) & (p < copies(p, 1 - d)[-4])),
    ]

    def copies(p, arm):
        return np.sort(np.repeat(p, (w * arm).astype(int)))

    got = effects(
        bundle_of([ps.Estimator("ipw1", None, "probit", c[0], c[2]) for c in cases]), sample
    )
    for value, (_, lam, _, keeps) in zip(got.value, cases, strict=True):
        p = (1 - lam) * fitted + lam * share
        mean1, mean0 = brute.weighting("ipw1", "ate", p, d, y, z, w * keeps(p))
        assert_allclose(value, mean1 - mean0, rtol=1e-7)


def test_cross_validated_shrinkage_leaves_out_all_copies_of_a_row():
    for seed in (0, 1):
        x, d, _, _, w, _ = sample = counted(seed)
        p = np.array([brute.scores(x, d, w * (np.arange(150) != i))[i] for i in range(150)])
        grid = np.arange(101)[:, None] / 100
        errors = (d - (1 - grid) * p - grid * (w @ d) / w.sum()) ** 2 @ w
        assert amount(ps.Estimator(shrink="cv"), sample) == pytest.approx(errors.argmin() / 100)


def test_leave_one_out_in_a_large_sample_is_close_to_refitting():
    x, d, *_ = sample = arrays(n=1500)
    pipelines = [pipeline_of(ps.Estimator())]
    fits = SharedSolutions(pipelines, prepare(pipelines, sample))
    ((equation, solved),) = fits.solved.items()
    index = jax.jit(leave_one_out_index)(Scored(equation, *fits.block, solved.coef, solved.index))
    exact = [x[i] @ brute.binary_fit(np.delete(x, i, 0), np.delete(d, i)).params for i in range(40)]
    assert_allclose(index[:40], exact, atol=2e-5)
    assert np.abs(x[:40] @ brute.binary_fit(x, d).params - exact).max() > 2e-3


def test_mse_shrinkage_is_equation_16():
    x, d, *_ = sample = arrays()
    rng = np.random.default_rng(0)
    counts = rng.multinomial(150, np.full(150, 1 / 150), 600)
    p, shares = np.array([brute.scores(x, d, c) for c in counts]), counts @ d / 150
    covariance = (p - p.mean(0)).T @ (shares - shares.mean()) / len(counts)
    distance = d.var() / 150 + (d.mean() - p.mean(0)) ** 2
    expected = ((p.var(0) - covariance) / (p.var(0) + distance - 2 * covariance)).mean()
    assert amount(ps.Estimator(shrink=ps.MseShrink(3000)), sample) == pytest.approx(
        expected, rel=0.08
    )


@given(seed=st.integers(0, 10**6), scale=st.floats(-6, 6))
def test_row_order_covariate_scale_and_counts(seed, scale):
    rng = np.random.default_rng(seed)
    x, d, y, *_ = sample = arrays(seed)
    counts = rng.multinomial(150, np.full(150, 1 / 150))
    rows = rng.permutation(np.repeat(np.arange(150), counts))
    rescaled = x[rows] * [1, 10**scale, 1]
    methods = ["ipw3", "wls", "aipw", "stratify", ps.Nearest(3), ps.Ridge(bandwidth=0.1)]
    bundle = bundle_of([ps.Estimator(m, shrink="fixed", trim="minmax") for m in methods])
    weighted = effects(bundle, sample._replace(weights=1.0 * counts))
    repeated = effects(bundle, ps.Sample(rescaled, d[rows], y[rows], rescaled, np.ones(150)))
    assert not weighted.status.any()
    assert_allclose(weighted.value, repeated.value, rtol=1e-7)


def test_numbers_are_traced_and_gradients_are_right():
    sample = arrays()
    call = jax.jit(chex.assert_max_traces(lambda estimator: estimator(sample).value, 1))
    up, down = (call(ps.Estimator(shrink=0.1 + e, cap=4)) for e in (1e-6, -1e-6))
    slope = jax.grad(lambda lam: ps.Estimator(shrink=lam, cap=4.0)(sample).value)(0.1)
    assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


def test_a_column_that_vanishes_in_one_arm_predicts_as_in_r():
    x, d, y, *_ = sample = arrays()
    rare = (d == 0) & (x[:, 2] > 1)
    z = np.column_stack([x[:, 0], rare * x[:, 1], x[:, 1:]])
    expected = (x @ brute.least_squares(x, y, d)).mean()
    assert_allclose(ps.Estimator("ra")(sample._replace(z=z)).mean1, expected, rtol=1e-9)


def test_failures_give_a_status_and_nan():
    sample = arrays()
    estimator = ps.Estimator(trim=(0.0, 1.0))
    cases = [
        (estimator, sample._replace(d=1.0 * (sample.x[:, 1] > 0)), ps.Status.SEPARATED),
        (estimator, sample._replace(d=np.ones(150)), ps.Status.EMPTY_ARM),
        (ps.Estimator(trim=(0.999, 1.0)), sample, ps.Status.EMPTY_ARM),
        (estimator, sample._replace(y=np.where(sample.d, np.inf, 0)), ps.Status.INVALID),
        (estimator, sample._replace(d=2 * sample.d), ps.Status.INVALID),
    ]
    for estimator, bad, status in cases:
        effect = estimator(bad)
        assert effect.status == status
        assert np.isnan(effect[:3]).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ps.Estimator("ridg"), "Did you mean 'ridge'"),
        (lambda: ps.Estimator("ipw3", "att"), "defined for ate"),
        (lambda: ps.Estimator("nearest", "ato"), "not estimand='ato'"),
        (lambda: ps.Estimator(shrink=1.5), "from 0 to 1"),
        (lambda: ps.Estimator(trim=(0.9, 0.1)), "low < high"),
        (lambda: ps.Estimator(cap=float("nan")), "positive"),
        (lambda: ps.Estimator("ridge", cap=5), "no propensity weights"),
        (lambda: ps.Estimator(estimand="att", stabilize=True), "ATE only"),
        (lambda: ps.Estimator("wls", outcome_link="logit"), "no logit outcome model"),
        (lambda: ps.Nearest(k=1.5), "whole number"),
        (lambda: ps.Ridge(bandwidth=0), "positive"),
        (lambda: ps.LocalLinear(bandwidth=0.1, span=0.2), "not both"),
        (lambda: ps.Bootstrap(draws=1), "from 2"),
        (lambda: ps.Estimator()(ps.Sample(d=np.ones(3), y=np.ones(3))), "covariates x"),
    ],
)
def test_bad_options_are_named(make, words):
    with pytest.raises(ps.InputError, match=words):
        make()
