"""`resample` and `infer` on a user's own functions."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.inference.functions import reweighting
from jaxps.kernels import fit_logit, fit_multinomial, fit_probit, wls
from tests.samples import MODEL, arrays, frame

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("error::jaxps.JaxpsWarning"),
]
SAMPLE, KEY, SITES = arrays(), jax.random.key(5), np.arange(150) % 12


def hajek_of(s, coef):
    score = jax.nn.sigmoid(s.x @ coef)
    treated, controls = s.weights * s.d / score, s.weights * (1 - s.d) / (1 - score)
    return s.y @ (treated / treated.sum() - controls / controls.sum())


def hajek(s):
    return hajek_of(s, fit_logit(s.x, s.d, s.weights).coef)


def counts(draws, **options):
    return ps.resample(lambda s: s.weights, SAMPLE, KEY, draws, **options)


def chained(s):
    """Each array of a later fit depends on an earlier one, and two columns have few rows."""
    first = fit_probit(jnp.c_[s.x, np.arange(150) < 9], s.d, s.weights)
    index = jnp.nan_to_num(s.x @ first.coef[:3])
    second = wls(jnp.c_[s.x[:, :2], index**2, np.arange(150) < 2], s.y, s.weights * jnp.exp(index))
    third = fit_logit(s.x, jax.nn.sigmoid(s.y - index), s.weights, offset=index, penalty=0.1)
    fourth = jax.jit(lambda w: fit_multinomial(s.x, s.d + (s.y > 2), w, arms=3))(s.weights)
    return [fit[:2] for fit in (first, second, third, fourth)]


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_refits_agree_with_plain_fits_and_fail_as_they_do(traced):
    def run(sample):
        return ps.resample(chained, sample, KEY, 40)

    found = (jax.jit(run) if traced else run)(SAMPLE)
    expected = jax.lax.map(lambda w: chained(SAMPLE._replace(weights=w)), counts(40))
    assert ps.Status.SEPARATED in expected[0][1]
    assert ps.Status.SINGULAR in expected[1][1]
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-5)


def test_a_function_gets_an_estimators_draws_wherever_they_run(monkeypatch):
    options = {"draws": 20, "cluster": SITES, "scheme": "bayesian"}
    expected = ps.resample(ps.Estimator(), SAMPLE, KEY, **options).value
    with ThreadPoolExecutor(1) as pool:
        found = ps.resample(hajek, SAMPLE, KEY, executor=pool, **options)
    assert_allclose(found, expected, atol=1e-5)
    monkeypatch.setattr(reweighting, "walk", None)
    assert_allclose(
        ps.resample(lambda s: hajek(s) + 1, SAMPLE, KEY, **options), expected + 1, atol=1e-5
    )


@pytest.mark.slow
def test_draws_can_be_mapped_and_differentiated_in_what_the_function_closes_over():
    def spread(scale):
        return ps.resample(lambda s: scale * hajek(s), SAMPLE, KEY, 20).std()

    expected = ps.resample(hajek, SAMPLE, KEY, 20).std()
    assert_allclose(jax.vmap(spread)(jnp.array([1.0, 2])), [expected, 2 * expected], 1e-5)
    assert jax.grad(spread)(3.0) == pytest.approx(float(expected), 1e-5)


@pytest.mark.parametrize("cluster", [None, SITES])
def test_the_sandwich_is_that_of_statsmodels(cluster):
    def regression(s):
        coef = wls(s.x, s.y, s.weights).coef
        return {"slopes": coef[1:], "level": coef[0]}

    found = ps.infer(regression, SAMPLE._replace(cluster=cluster), "analytic", level=0.9)
    options = {"groups": np.arange(150) if cluster is None else cluster, "use_correction": False}
    peer, order = sm.OLS(SAMPLE.y, SAMPLE.x).fit(cov_type="cluster", cov_kwds=options), [1, 2, 0]
    assert_allclose(found.covariance, peer.cov_params()[np.ix_(order, order)])
    table = found.tidy()
    assert table.term.tolist() == ["slopes[0]", "slopes[1]", "level"]
    assert_allclose(table[["conf_low", "conf_high"]], peer.conf_int(0.1)[order])
    assert found.std_error["level"] == pytest.approx(peer.bse[0])


def test_a_mean_that_grows_with_the_weights_has_the_error_of_a_mean():
    found = ps.infer(lambda s: jnp.mean(s.weights * s.y), SAMPLE, "analytic")
    assert found.std_error == pytest.approx(SAMPLE.y.std() / 150**0.5)


def test_intervals_are_an_analysis_s_in_and_out_of_traced_code():
    draws, sample = ps.Bootstrap(50, seed=3, interval="bca"), arrays(n=300)
    expected = ps.estimate(frame(), MODEL, "y", inference=draws)
    both = jax.tree.map(lambda a: np.stack([a, a]), sample)
    batch = jax.jit(jax.vmap(lambda s: ps.infer(hajek, s, draws)))(both)
    assert batch.tidy()["sample"].tolist() == [0, 1]
    for found in (ps.infer(hajek, sample, draws), jax.tree.map(lambda a: a[1], batch)):
        assert_allclose(found.draws, expected.draws, atol=1e-5)
        assert_allclose([found.conf_low, found.conf_high], expected.confint(), 1e-5)


def test_few_clusters_get_a_t_interval():
    found = ps.infer(hajek, SAMPLE._replace(cluster=SITES), ps.Bootstrap(20))
    assert (found.conf_high - found.estimate) / found.std_error == pytest.approx(2.200985, 1e-5)


@pytest.mark.parametrize("inference", ["auto", ps.Bootstrap(30, seed=2)])
def test_an_estimator_gets_the_table_of_its_analysis(inference):
    found = ps.infer(ps.Estimator("aipw"), arrays(), inference)
    expected = ps.estimate(frame(n=150), MODEL, "y ~ a + b", method="aipw", inference=inference)
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(found.tidy()[columns], expected.tidy()[columns], 1e-5)
    assert_allclose(found.covariance, [[expected.std_error**2]], 1e-5)


def by_adam(s):
    optimizer = optax.adam(0.5)

    def step(state, _):
        loss = lambda b: s.weights @ optax.sigmoid_binary_cross_entropy(s.x @ b, s.d)  # noqa: E731
        updates, memory = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return (state[0] + updates, memory), None

    start = jnp.zeros(3)
    return hajek_of(s, jax.lax.scan(step, (start, optimizer.init(start)), length=3000)[0][0])


def median(s):
    order = jnp.argsort(s.y)
    return s.y[order][jnp.argmax(s.weights[order].cumsum() >= s.weights.sum() / 2)]


@pytest.mark.parametrize("function", [by_adam, median])
def test_a_derivative_that_misleads_is_no_error(function):
    with pytest.warns(ps.JaxpsWarning, match="An analytic error is NaN"):
        assert np.isnan(ps.infer(function, SAMPLE, "analytic").std_error)


def test_a_loop_that_has_converged_keeps_its_error():
    def by_newton(s):
        def step(_, b):
            p = jax.nn.sigmoid(s.x @ b)
            hessian = (s.x.T * s.weights * p * (1 - p)) @ s.x
            return b + jnp.linalg.solve(hessian, (s.weights * (s.d - p)) @ s.x)

        return hajek_of(s, jax.lax.fori_loop(0, 10, step, jnp.zeros(3)))

    errors = [ps.infer(one, SAMPLE, "analytic").std_error for one in (by_newton, hajek)]
    assert_allclose(*errors, 1e-6)


def test_what_ignores_the_weights_is_told():
    with pytest.raises(ps.InputError, match=r"does not depend on sample\.weights"):
        ps.resample(lambda s: s.y.mean(), SAMPLE, KEY)
    with pytest.warns(ps.JaxpsWarning, match=r"ignores sample\.weights"):
        ps.infer(lambda s: jnp.average(s.d, weights=s.weights) + s.y.mean(), SAMPLE, "analytic")


def test_failures_are_reported_with_their_cause_or_their_count():
    with pytest.warns(ps.JaxpsWarning, match="SEPARATED"):
        ps.infer(hajek, SAMPLE._replace(d=1.0 * (SAMPLE.x[:, 1] > 0)), "analytic")
    lost = int((counts(40)[:, 0] == 0).sum())
    with pytest.warns(ps.JaxpsWarning, match=f"{lost} of 40 draws failed"):
        ps.infer(lambda s: 1 / s.weights[0], SAMPLE, ps.Bootstrap(40), key=KEY)


def test_a_wrapped_match_keeps_its_own_errors():
    nearest = ps.Estimator("nearest", "att")
    expected = ps.infer(nearest, SAMPLE, "analytic").std_error
    assert ps.infer(lambda s: nearest(s), SAMPLE, "analytic").std_error == pytest.approx(expected)
    with pytest.raises(ps.InputError, match="no derivatives"):
        ps.infer(lambda s: 2 * nearest(s).value, SAMPLE, "analytic")


def weighted_mean(s):
    return s.weights @ s.y / s.weights.sum()


def test_an_edited_derivative_is_compiled_again():
    def error(slope):
        doubled = jax.custom_jvp(lambda value: 2 * value)
        doubled.defjvps(lambda change, *_: slope * change)
        return ps.infer(lambda s: doubled(weighted_mean(s)), SAMPLE, "analytic").std_error

    with pytest.warns(ps.JaxpsWarning, match="doubtful"):
        error(5.0)
    assert_allclose(error(2.0), 2 * SAMPLE.y.std() / np.sqrt(150))


def test_a_derivative_that_misses_the_jumps_is_doubted():
    def share_above_mean(s):
        return s.weights @ (s.y > weighted_mean(s)) / s.weights.sum()

    with pytest.warns(ps.JaxpsWarning, match="An analytic error is"):
        ps.infer(share_above_mean, SAMPLE, "analytic")


@pytest.mark.parametrize("estimator", [hajek, ps.Estimator()])
def test_an_arm_needs_several_clusters(estimator):
    with pytest.raises(ps.InputError, match="d = 0 lie in one cluster"):
        ps.infer(estimator, SAMPLE._replace(cluster=SAMPLE.d), "analytic")


def test_a_function_that_needs_a_key_is_told_to_bind_it():
    def shifted(s, key):
        return weighted_mean(s) + jax.random.normal(key)

    with pytest.raises(ps.InputError, match=r"'key'.*partial"):
        ps.infer(shifted, SAMPLE)
    found = ps.infer(partial(shifted, key=KEY), SAMPLE, None)
    assert_allclose(found.estimate, SAMPLE.y.mean() + jax.random.normal(KEY))


def test_a_function_is_compiled_again_just_if_it_has_changed(compiled):
    def estimate(shift, side="left"):
        def function(s):
            found = ps.kernels.minimize(lambda b: (s.y + shift - b) ** 2, 0.0, s.weights).coef
            return found + jnp.searchsorted(jnp.arange(3.0), 1.0, side)

        return ps.infer(function, SAMPLE, None).estimate - SAMPLE.y.mean(), len(compiled)

    found = [estimate(1.0), estimate(1.0), estimate(3.0), estimate(3.0, "right")]
    assert_allclose(found, [(2, 1), (2, 1), (4, 2), (5, 3)])
