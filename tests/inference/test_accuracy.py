"""A draw is within 1e-4 standard errors of its exact value, on hard samples too."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxps as ps
from jaxps.backends import padding
from jaxps.inference.draws import refits, schemes
from tests import brute

pytestmark = pytest.mark.usefixtures("x64")
KEY, ROWS, DRAWS = jax.random.key(3), 1500, 256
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


@jax.jit
def refitted(estimator, sample, counts):
    """Newton's method from zero, with the counts as weights."""
    return jax.vmap(lambda c: estimator(sample._replace(weights=sample.weights * c)))(counts)


def gap(estimator, sample):
    """The largest error of a draw, in standard errors."""
    exact = refitted(estimator, sample, counts_of(sample, DRAWS))
    draws = ps.resample(estimator, sample, KEY, DRAWS, stratify=False)
    assert_array_equal(draws.status, exact.status)
    return np.nanmax(np.abs(draws.value - exact.value)) / np.nanstd(exact.value)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def drawn(plan, number):
    return schemes.draw_counts(plan, "ordinary", schemes.key_words(KEY), number, float)


def counts_of(sample, draws):
    return np.asarray(
        drawn(schemes.equal_plan(sample.d, sample.weights, None, False), np.arange(draws))
    )


@pytest.fixture
def routes(monkeypatch):
    """The type and the number of draws of each attempt, and of the safeguarded fit."""
    taken, attempt, safeguarded = [], refits._Refits._attempt, refits._Refits._safeguarded

    def attempted(self, effort, numbers):
        taken.append((np.dtype(effort.dtype).name, len(numbers)))
        return attempt(self, effort, numbers)

    def guarded(self, numbers):
        taken.append(("safeguarded", len(numbers)))
        return safeguarded(self, numbers)

    monkeypatch.setattr(refits._Refits, "_attempt", attempted)
    monkeypatch.setattr(refits._Refits, "_safeguarded", guarded)
    return taken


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
    counts = counts_of(sample, 12)
    for value, w in zip(draws[:12], counts[:12], strict=True):
        # A category that has one arm only is predicted perfectly, and gets no overlap weight.
        lone = (x[:, 3] == 1) & (len(set(d[(x[:, 3] == 1) & (w > 0)])) < 2)
        used = (w > 0) & ~lone
        columns = x[used][:, x[used].any(0)]
        tilted = w[used] * np.abs(d[used] - brute.scores(columns, d[used], w[used]))
        means = [np.average(y[used], weights=tilted * (d[used] == arm)) for arm in (1, 0)]
        assert_allclose(value, means[0] - means[1], rtol=0, atol=1e-4 * draws.std())


@pytest.mark.parametrize("kind", ["plain", "badly scaled"])
def test_ordinary_draws_need_one_attempt_in_float32(kind, routes):
    ps.resample(OVERLAP, hard_sample(kind), KEY, DRAWS)
    assert routes == [("float32", DRAWS)]


def test_an_error_too_small_for_float32_is_found_out(routes):
    ps.resample(OVERLAP, hard_sample("predictable outcome"), KEY, DRAWS)
    assert routes == [("float32", DRAWS), ("float64", DRAWS)]


@pytest.mark.parametrize("columns", [0, 30], ids=["narrow", "wide"])
@pytest.mark.parametrize("draws", [12, DRAWS], ids=["few", "many"])
def test_only_draws_that_lose_a_column_in_an_arm_are_safeguarded(columns, draws, routes):
    x, d, y, *_ = sample = hard_sample("plain")
    rare = np.isin(np.arange(ROWS), [*range(40), ROWS - 2, ROWS - 1])
    z = np.column_stack([x, np.random.default_rng(1).normal(size=(ROWS, columns)), rare])
    found = ps.resample(ps.Estimator("ra"), sample._replace(z=z), KEY, draws).value
    counts = counts_of(sample, draws)
    lost = counts[:, -2:].sum(1) == 0
    assert routes[-1] == ("safeguarded", lost.sum())
    for value, w, gone in zip(found[:40], counts, lost, strict=False):
        means = []
        for arm in (1, 0):
            used, root = z[:, :-1] if gone and arm else z, np.sqrt(w * (d == arm))
            means.append(w @ used @ np.linalg.lstsq(used * root[:, None], y * root)[0] / w.sum())
        assert_allclose(value, means[0] - means[1], rtol=0, atol=1e-4 * found.std())


def test_completely_separated_draws_fail():
    x = np.column_stack([np.ones(40), np.arange(40) - 19.5])
    d = 1.0 * ((x[:, 1] > 0) ^ np.isin(np.arange(40), [17, 24]))
    sample = ps.Sample(x, d, x[:, 1] + d, weights=np.ones(40))
    taken = counts_of(sample, DRAWS) > 0
    apart = [x[row & (d == 0), 1].max() < x[row & (d == 1), 1].min() for row in taken]
    status = ps.resample(OVERLAP, sample, KEY, DRAWS, stratify=False).status
    assert_array_equal(status == ps.Status.SEPARATED, apart)
    assert 20 < sum(apart) < 200


@pytest.mark.parametrize("options", [{"trim": "crump"}, {"method": "stratify"}], ids=str)
def test_an_estimator_that_jumps_gets_exact_draws(options):
    assert gap(ps.Estimator(**options), hard_sample("plain")) < 1e-7


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize("method", ["aipw", "stratify"])
def test_nothing_depends_on_the_padding(method, monkeypatch):
    x, d, y, *_ = hard_sample("plain")
    rows = {"a": x[:, 1], "b": x[:, 2], "d": d, "y": y}

    def analyse():
        inference = ps.Bootstrap(30, stratify=True)
        return ps.estimate(rows, "d ~ a + b", "y ~ a", method=method, inference=inference)

    usual = analyse()
    monkeypatch.setattr("jaxps.data.arrays.capacity", lambda rows: 2304)
    monkeypatch.setattr(padding, "padded_width", lambda width, rows, name: width + 21)
    padded = analyse()
    assert_allclose(padded.effect, usual.effect, rtol=1e-12)
    assert_allclose(padded.draws, usual.draws, rtol=0, atol=1e-4 * usual.std_error)


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [("heavy tails", {}), ("large level", {"method": "ipw1"}), ("plain", {"fit": "entropy"})],
    ids=str,
)
def test_several_arms_keep_the_promise(kind, options, monkeypatch):
    x, d, y, *_ = hard_sample(kind)
    dose = d + d * (np.random.default_rng(1).logistic(size=ROWS) < x[:, 1])
    rows = {"a": x[:, 1], "b": x[:, 2], "c": x[:, 3], "dose": dose, "y": y}

    def draws():
        inference = ps.Bootstrap(24)
        return ps.contrast(
            rows, "dose ~ a + b + c", "y", reference=0, inference=inference, **options
        ).draws

    found = draws()
    monkeypatch.setattr(refits, "_can_refit", lambda fit: False)
    exact = draws()
    assert ((found - exact).abs() / exact.std()).max(axis=None) < 1e-4


@pytest.mark.coverage
@pytest.mark.parametrize(
    "options",
    [
        {"link": "probit"},
        {"method": "ipw1"},
        {"method": "aipw", "estimand": "att"},
        {"method": "wls", "cap": 5.0, "stabilize": True},
        {"method": "ipwra", "shrink": "fixed"},
        {"method": "ipw3"},
        {"fit": "entropy", "estimand": "att"},
        {"fit": "cbps"},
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


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize("method", ["wls", "aipw"])
def test_a_narrow_design_serves_both_models_of_a_long_sample(method):
    x, d, y, *_ = sample = hard_sample("plain", n=4200)
    rows = {"a": x[:, 1], "b": x[:, 2], "c": x[:, 3], "d": d, "y": y}
    inference = ps.Bootstrap(8, seed=3, stratify=False)
    found = ps.estimate(rows, "d ~ a + b + c", "y ~ a + b + c", method=method, inference=inference)
    exact = refitted(ps.Estimator(method), sample, counts_of(sample, 8)).value
    assert_allclose(found.draws, exact, rtol=0, atol=1e-4 * exact.std())


@pytest.mark.parametrize("method", ["ipw", "ipw1"])
def test_a_draw_whose_arm_is_trimmed_away_fails_for_that_cause(method):
    sample = hard_sample("plain")
    score = np.where((sample.d == 0) | (np.arange(ROWS) >= ROWS - 2), 0.5, 0.95)
    estimator = ps.Estimator(method, trim="crump")
    found = ps.resample(estimator, sample._replace(score=score), KEY, DRAWS, stratify=False)
    lost = counts_of(sample, DRAWS)[:, -2:].sum(1) == 0
    assert lost.any()
    assert_array_equal(found.status, np.where(lost, ps.Status.EMPTY_ARM, ps.Status.CONVERGED))


@pytest.mark.slow
def test_few_draws_that_choose_their_shrinkage_equal_those_of_many(monkeypatch, routes):
    estimator, sample = ps.Estimator(shrink="cv"), hard_sample("plain", n=200)
    few = ps.resample(estimator, sample, KEY, 6).value
    monkeypatch.setattr(refits, "_HOST_CELLS", 0)
    assert_allclose(ps.resample(estimator, sample, KEY, 6).value, few, atol=1e-7 * few.std())
    assert routes == [("safeguarded", 6), ("float64", 6)]


@pytest.mark.parametrize("code", [999, 99_999, 999_999])
@pytest.mark.parametrize(
    ("method", "model", "columns"),
    [("wls", "z", 0), ("wls", "z", 20), ("ra", "z", 0), ("ipw", "x", 0)],
    ids=str,
)
@pytest.mark.slow
def test_draws_that_lack_a_missing_value_code_are_close_too(method, model, columns, code):
    sample, rng = hard_sample("plain"), np.random.default_rng(1)
    coded = np.where(np.isin(np.arange(ROWS), [0, ROWS - 1]), code, rng.normal(size=ROWS))
    design = np.column_stack([sample.x, rng.normal(size=(ROWS, columns)), coded])
    sample, estimator = sample._replace(**{model: design}), ps.Estimator(method)
    draws = ps.resample(estimator, sample, KEY, 24, stratify=False).value
    counts = counts_of(sample, 24)
    assert (counts[:, [0, -1]].sum(1) == 0).any()
    for value, w in zip(draws, counts, strict=True):
        rows = np.repeat(np.arange(ROWS), w.astype(int))
        exact = estimator(ps.Sample(*(a[rows] for a in sample[:4]))).value
        assert_allclose(value, exact, rtol=0, atol=1e-4 * draws.std())
