"""`missing_outcome="weight"` against its definition."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxps as ps
from bench import nuisances
from jaxps.inference.draws import schemes
from jaxps.results import report
from jaxps.results.describing import missing
from jaxps.results.objects.interface import record_of
from tests import brute
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
FULL = frame().assign(site=np.arange(300) % 10, w=1.0 + np.arange(300) % 3)
_SEEN = np.random.default_rng(1).random(300) < expit(1.2 + 0.6 * FULL.a - 0.5 * FULL.d)
DATA = FULL.assign(y=FULL.y.where(_SEEN))


def weighted(data=DATA, outcome="y", **options):
    return ps.estimate(data, MODEL, outcome, missing_outcome="weight", **options)


def defined(counts, method="ipw", estimand="ate", data=DATA):
    x, d = np.column_stack([np.ones(len(data)), data.a, data.b]), data.d.to_numpy()
    seen, y = data.y.notna().to_numpy(), data.y.fillna(0).to_numpy()
    p, chance = brute.scores(x, d, counts), np.ones(len(d))
    # An arm that has all its outcomes has a chance of 1.
    lacking = [arm for arm in (0, 1) if not seen[d == arm].all()]
    rows, design = np.isin(d, lacking), np.column_stack([x, d]) if lacking[1:] else x
    chance[rows] = brute.scores(design[rows], 1.0 * seen[rows], counts[rows])
    h = {"ate": 1 + 0 * p, "att": p, "ato": p * (1 - p)}[estimand]
    target, means = counts * (d if estimand == "att" else h), []
    for member, score in ((1 - d, 1 - p), (d, p)):
        own = counts * member * seen / chance
        w = own * h / score
        if method == "ipw":
            means.append(w @ y / w.sum())
            continue
        fitted = x @ brute.least_squares(x, y, w if method == "ipwra" else own)
        means.append((target @ fitted + (method == "aipw") * w @ (y - fitted)) / target.sum())
    return means[1] - means[0]


@pytest.mark.parametrize("method", ["ipw", "ra", "ipwra", "aipw"])
@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
def test_estimates(method, estimand):
    found = weighted(
        outcome="y ~ a + b", method=method, estimand=estimand, weights="w", inference=None
    )
    assert found.effect == pytest.approx(defined(DATA.w.to_numpy(), method, estimand), rel=1e-7)


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_the_sandwich_is_the_derivative_through_every_fit(method):
    steps = [1e-4 * (DATA.site == site).to_numpy() for site in range(10)]
    slopes = [(defined(1 + s, method) - defined(1 - s, method)) / 2e-4 for s in steps]
    found = weighted(outcome="y ~ a + b", method=method, cluster="site", inference="analytic")
    assert found.std_error == pytest.approx(np.linalg.norm(slopes), rel=1e-5)


@pytest.mark.parametrize("data", [DATA, DATA.assign(y=DATA.y.where(DATA.d == 1, FULL.y))])
def test_each_draw_refits_the_chance(data):
    found = weighted(data, inference=ps.Bootstrap(6))
    with jax.enable_x64(True):
        plan = schemes.equal_plan(data.d.to_numpy(), np.ones(300), None, False)
        draw = jax.jit(
            lambda i: schemes.draw_counts(plan, "ordinary", schemes.key_words(0), i, float)
        )
        expected = [defined(np.asarray(draw(i)), data=data) for i in range(6)]
    assert_allclose(found.draws, expected, atol=1e-4 * found.std_error, rtol=0)


def test_the_jackknife_refits_it_too():
    moves = [defined(1.0 * (DATA.site != i).to_numpy()) - defined(np.ones(300)) for i in range(10)]
    assert weighted(cluster="site").std_error == pytest.approx(0.9**0.5 * np.linalg.norm(moves))


def test_a_draw_without_the_only_missing_row_does_not_fail():
    found = weighted(FULL.assign(y=FULL.y.mask(FULL.index == 5)), inference=ps.Bootstrap(6))
    assert (found.n_failed_draws, found.warning_codes) == (0, [])


@settings(max_examples=8)
@given(st.permutations(range(300)), st.floats(1e-3, 1e3))
def test_weights_are_repeated_rows_in_any_order_and_units(order, scale):
    repeated = DATA.loc[DATA.index.repeat(DATA.w.astype(int))]
    found = weighted(DATA.assign(a=DATA.a * scale).iloc[order], weights="w", inference=None)
    assert found.effect == pytest.approx(weighted(repeated, inference=None).effect, rel=1e-7)


def test_without_gaps_nothing_changes():
    ours, plain = weighted(FULL, inference=None), ps.estimate(FULL, MODEL, "y", inference=None)
    assert (ours.effect, ours.summary()) == (plain.effect, plain.summary())


def test_an_expression_sees_only_the_observed_outcomes():
    high = DATA.assign(y=(DATA.y > DATA.y.mean()).where(_SEEN).astype(float))
    found = weighted(outcome="I(y > mean(y))", inference=None)
    assert found.effect == pytest.approx(defined(np.ones(300), data=high))
    assert "risk_ratio" in found.tidy().term.tolist()


def test_several_arms_each_have_a_term_in_the_logit():
    data = DATA.assign(arm=np.arange(300) % 3)
    found = ps.contrast(data, "arm ~ a", "y", reference=0, missing_outcome="weight", inference=None)
    design = np.column_stack([pd.get_dummies(data.arm, dtype=float), data.a])
    expected = ps.weigh(data, "arm ~ a", reference=0).weights * _SEEN
    assert_allclose(found.weights, expected / brute.scores(design, 1.0 * _SEEN), rtol=1e-6)


def test_it_is_told():
    found, count = weighted(inference=None), (~_SEEN).sum()
    assert "Seaman and White, 2013" in " ".join(report.whole(record_of(found), 0.95).story)
    assert f"weighted for outcomes ({count})" in found.summary()
    assert missing.plain(record_of(found))["n_missing_outcomes"] == count


def test_rows_that_are_never_observed_get_a_warning():
    data = FULL.assign(y=FULL.y.mask(FULL.b > 1))
    assert "rarely_observed" in weighted(data, inference=None).warning_codes
    assert "rarely_observed" not in weighted(inference=None).warning_codes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "pairs"}, "not method='pairs'"),
        ({"data": DATA.assign(y=DATA.y.mask(DATA.d == 1))}, "missing in the whole treated arm"),
        (
            {"outcome": "y ~ a", "method": "wls", "inference": ps.Bootstrap(scheme="generalized")},
            "refits no weights",
        ),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ps.InputError, match=words):
        weighted(**options)


@pytest.mark.slow
def test_r_on_nels(nels):
    gap = np.arange(len(nels)) % 10 < 1 + nels.catholic + 2 * (nels.math8 < 50)
    data = nels.assign(math12=nels.math12.mask(gap))
    found = ps.estimate(data, "catholic ~ math8 * faminc8", "math12", missing_outcome="weight")
    assert (found.effect, found.std_error) == pytest.approx(
        (1.36855857639, 0.51322630771), rel=1e-5
    )


@pytest.mark.coverage
def test_intervals_cover_where_dropping_rows_does_not():
    analyses = {"dropped": {}, "weighted": {"missing_outcome": "weight"}}
    table = nuisances.coverage(nuisances.dropout, analyses, 300)
    # Three Monte Carlo errors about 95%.
    assert 0.91 < table.coverage["weighted"] < 0.99
    assert table.coverage["dropped"] < 0.8
