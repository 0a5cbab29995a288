"""A method with two chained regressions, against its definition, on every backend."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxps as ps
from jaxps.backends.models import Inputs, Regression
from jaxps.estimators.method import Adjustment
from jaxps.estimators.methods.regression import ArmRegressions, predicted
from jaxps.estimators.methods.weighting import weigh
from jaxps.inference.draws import refits, schemes
from jaxps.kernels.arrays import namespace
from jaxps.references import say
from tests import brute
from tests.samples import MODEL, arrays, frame

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning"),
]
KEY, DRAWS = jax.random.key(0), 40


@dataclass(frozen=True)
class Chained(ArmRegressions):
    """The second regression's response, weights, offset and last column come from earlier fits."""

    link: str = "identity"
    unit: float = 1.0

    name = "chained"
    sentence = say("Two regressions were chained")

    def adjust(self, rows, settings):
        first = rows.solve(
            "first", Regression("z", "identity", lambda r: Inputs(r.data.y, r.weights))
        )

        def inputs(r):
            xp, m = namespace(r), first.predictor(r)
            response = 1 / (1 + xp.exp(m - r.data.y))
            return Inputs(response, r.weights * r.balancing, m / 10, self.unit * xp.sin(m)[None])

        second = rows.solve("second", Regression("z", self.link, inputs, arms=2))

        def terms(r):
            return [(r.target, predicted(self.link, second, r)), (r.target, r.members)]

        totals, sizes = rows.total("predictions", terms)
        return Adjustment(weigh(rows, lambda r: r.balancing), totals / sizes.sum())


def defined(link, sample, w):
    x, d, y = (a[w > 0] for a in sample[:3])
    w, family = w[w > 0], sm.families.Binomial() if link == "logit" else sm.families.Gaussian()
    p, m = brute.scores(x, d, w), sm.WLS(y, x, w).fit().fittedvalues
    both, response, means = np.column_stack([x, np.sin(m)]), 1 / (1 + np.exp(m - y)), []
    for own, chance in ((d == 0, 1 - p), (d == 1, p)):
        model = sm.GLM(response[own], both[own], family, m[own] / 10, var_weights=(w / chance)[own])
        means.append(np.average(model.fit(tol=1e-13).predict(both, offset=m / 10), weights=w))
    return means[1] - means[0]


def defined_draws(link, sample):
    plan = jax.device_put(schemes.equal_plan(sample.d, sample.weights, None, False))
    draw = jax.vmap(lambda i: schemes.draw_counts(plan, "ordinary", schemes.key_words(0), i, float))
    return np.array([defined(link, sample, w) for w in np.asarray(draw(jnp.arange(DRAWS)))])


def analyse(link, n=150, **options):
    rows = frame(n=n).assign(site=np.arange(n) % 10)
    return ps.estimate(rows, MODEL, "y ~ a + b", method=Chained(link), **options)


@pytest.fixture(params=["identity", "logit"])
def link(request):
    return request.param


def test_the_sandwich_is_the_derivative_when_linearised_and_when_traced(link):
    sample, members = arrays(), 1e-4 * (np.arange(150) % 10 == np.arange(10)[:, None])
    moves = [defined(link, sample, 1 + h) - defined(link, sample, 1 - h) for h in members]
    expected = defined(link, sample, sample.weights), np.linalg.norm(moves) / 2e-4
    result = analyse(link, cluster="site", inference="analytic")
    assert_allclose((result.effect, result.std_error), expected, rtol=1e-6)

    sample = sample._replace(cluster=np.arange(150) % 10)
    study = ps.simulate(
        lambda key, n: sample, {0: ps.Estimator(Chained(link))}, 150, 1, inference="analytic"
    )
    assert_allclose((study.estimates[0][0], study.std_errors[0][0]), expected, rtol=1e-6)


def test_the_jackknife_refits_both(link):
    sample, kept = arrays(), 1.0 * (np.arange(150) % 10 != np.arange(10)[:, None])
    moves = [defined(link, sample, w) for w in kept] - defined(link, sample, sample.weights)
    assert_allclose(
        analyse(link, cluster="site").std_error, np.sqrt(0.9 * moves @ moves), rtol=1e-6
    )


@pytest.mark.parametrize(("n", "dtype"), [(150, np.float64), (3000, np.float32)])
def test_draws_in_blocks_refit_both(link, n, dtype, monkeypatch):
    tried, attempt = [], refits._Refits._attempt
    monkeypatch.setattr(
        refits._Refits, "_attempt", lambda *a: tried.append(a[1].dtype) or attempt(*a)
    )
    monkeypatch.delattr(refits._Refits, "_safeguarded")
    expected = defined_draws(link, arrays(n=n))
    draws = analyse(link, n, inference=ps.Bootstrap(DRAWS)).draws
    assert_allclose(draws, expected, rtol=0, atol=1e-4 * expected.std())
    assert tried[0] == dtype


def test_exact_draws_refit_both_in_jax_and_in_numpy(link, monkeypatch):
    expected, estimator = defined_draws(link, arrays()), ps.Estimator(Chained(link))
    traced = jax.jit(ps.resample, static_argnums=3)(estimator, arrays(), KEY, DRAWS)
    assert_allclose(traced.value, expected, rtol=0, atol=1e-6 * expected.std())
    monkeypatch.setattr(refits, "_can_refit", lambda fit: False)
    assert_allclose(ps.resample(estimator, arrays(), KEY, DRAWS).value, expected, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_an_added_covariate_may_have_any_unit(unit):
    found = ps.estimate(frame(n=150), MODEL, "y ~ a + b", method=Chained(unit=unit))
    usual = analyse("identity")
    assert_allclose((found.effect, found.std_error), (usual.effect, usual.std_error), rtol=1e-7)
    draws = ps.resample(ps.Estimator(Chained(unit=unit)), arrays(), KEY, DRAWS).value
    assert_allclose(draws, defined_draws("identity", arrays()), atol=1e-4 * usual.std_error)


def test_a_repeated_name_is_refused():
    @dataclass(frozen=True)
    class Twice(Chained):
        def adjust(self, rows, settings):
            super().adjust(rows, settings)
            return super().adjust(rows, settings)

    with pytest.raises(ValueError, match="two fits or totals named 'first'"):
        ps.estimate(frame(), MODEL, "y ~ a", method=Twice())
