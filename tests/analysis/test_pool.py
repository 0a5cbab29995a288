"""Rubin's rules against their formulas."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from bench import nuisances
from jaxps.results.objects.interface import record_of
from tests.samples import MODEL, followed, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
ROW = np.arange(300)
COPIES = [
    frame().assign(
        a=lambda f, seed=seed: f.a.where(ROW % 4 > 0, np.random.default_rng(seed).normal(size=300)),
        half=ROW % 2,
        site=ROW % 10,
    )
    for seed in range(3)
]


def analyses(outcome="y", copies=COPIES, **options):
    return [ps.estimate(c, MODEL, outcome, **{"inference": "analytic"} | options) for c in copies]


def rubin(estimates, errors):
    within, between = np.mean(np.square(errors), 0), np.var(estimates, 0, ddof=1)
    df = 2 * (1 + 3 * within / (4 * between)) ** 2
    return np.mean(estimates, 0), np.sqrt(within + 4 * between / 3), df


def test_every_row_is_pooled_and_ratios_on_the_log_scale():
    results = analyses("I(y > 2)", by="half")
    pooled, tables = ps.pool(results), [one.tidy() for one in results]
    found, ratio = pooled.tidy(0.9), tables[0].term.str.endswith("ratio")
    assert found[["term", "subgroup"]].equals(tables[0][["term", "subgroup"]])
    centre, error, df = rubin(
        [np.where(ratio, np.log(t.estimate), t.estimate) for t in tables],
        [np.where(ratio, t.std_error / t.estimate, t.std_error) for t in tables],
    )
    expected = np.array([centre, *stats.t.interval(0.9, df, centre, error)])
    expected = np.where(ratio, np.exp(expected), expected)
    assert_allclose(found[["estimate", "conf_low", "conf_high"]].T, expected)
    assert_allclose(found.p_value, 2 * stats.t.sf(centre / error, df))
    assert_allclose([pooled.effect, pooled.std_error, pooled.df], [centre[0], error[0], df[0]])
    assert_allclose(pooled.balance(), sum(one.balance() for one in results) / 3)
    assert_allclose(ps.pool(results[::-1]).confint(0.9), expected[1:, 0])


def test_few_clusters_bound_the_degrees_of_freedom():
    results = analyses(cluster="site", inference="auto")
    errors = [one.std_error for one in results]
    _, error, large = rubin([one.effect for one in results], errors)
    own = min(record_of(one).uncertainty.degrees_of_freedom("effect") for one in results)
    observed = (own + 1) / (own + 3) * own * np.mean(np.square(errors)) / error**2
    assert ps.pool(results).df == pytest.approx(large * observed / (large + observed))
    assert observed < 9


def test_equal_copies_give_their_own_interval_however_the_formula_is_written():
    one, other = (ps.estimate(COPIES[0], m, "y", inference="analytic") for m in (MODEL, "d~b+a"))
    assert ps.pool([one, other]).confint() == pytest.approx(one.confint())
    assert ps.pool([one, one]).df == np.inf


def test_contrasts_are_pooled_by_arm():
    options = {"reference": 0, "inference": "analytic"}
    results = [ps.contrast(c.assign(d=c.d + c.half), MODEL, "y", **options) for c in COPIES]
    pooled, pairs = ps.pool(results), [one[2] for one in results]
    row = pooled.tidy().set_index("arm").loc[2, ["estimate", "std_error", "df"]]
    expected = rubin([one.effect for one in pairs], [one.std_error for one in pairs])
    assert row.tolist() == pytest.approx(expected)
    assert ps.pool(pairs).effect == pytest.approx(expected[0])
    assert pooled.balance().pair_after.str.contains(" vs ").all()
    with pytest.raises(ps.InputError, match="an effect for each arm"):
        pooled.confint()


def test_a_row_that_one_copy_lacks_is_named():
    copies = [c.assign(y=1.0 * (c.y > 2)) for c in COPIES]
    copies[1] = copies[1].assign(y=copies[1].y * copies[1].d)
    pooled = ps.pool(analyses(copies=copies))
    assert pooled.tidy().term.tolist() == ["effect", "mean1", "mean0"]
    assert "'risk_ratio'" in pooled.warnings[pooled.warning_codes.index("not_pooled")]
    assert "1 of 3 copies" in pooled.warnings[pooled.warning_codes.index("no_ratio")]


def test_it_is_told(tmp_path):
    pooled = ps.pool(analyses())
    pooled.report(tmp_path / "report.html")
    assert "Rubin, 1987" in (tmp_path / "report.html").read_text("utf-8")
    assert "3 imputed copies" in pooled.summary()
    values = json.loads(json.dumps(pooled.to_dict(), allow_nan=False))
    assert (values["imputations"], values["conf_low"]) == (3, pooled.confint()[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"estimand": "att"}, "differ in estimand"),
        ({"outcome": "I(-y)"}, "differ in the outcome"),
        ({"cap": 5}, "differ in cap"),
        ({"cluster": "site"}, "differ in cluster"),
        ({"treated": 0}, "differ in the arms"),
        ({"copies": [COPIES[0][:-1]]}, r"number of rows used \(300 and 299\)"),
        ({"inference": None}, "need standard errors"),
        ({"copies": []}, "two or more"),
    ],
)
def test_other_analyses_are_refused(options, words):
    with pytest.raises(ps.InputError, match=words):
        ps.pool([*analyses(copies=COPIES[:1]), *analyses(**{"copies": COPIES[1:2]} | options)])


@pytest.mark.slow
def test_mitools_on_nels(nels):
    seen = np.flatnonzero(np.arange(len(nels)) % 7 >= 1 + nels.catholic)
    rows = np.arange(len(nels))

    def analysed(k):
        donors = seen[(np.searchsorted(seen, rows) + k) % len(seen)]
        income = pd.Series(nels.faminc8.to_numpy()[np.where(np.isin(rows, seen), rows, donors)])
        return ps.estimate(nels.assign(faminc8=income), "catholic ~ math8 + faminc8", "math12")

    pooled = ps.pool(map(analysed, range(3)))
    assert (pooled.std_error, pooled.df) == pytest.approx((0.330515538197, 394438.758217), rel=1e-4)


@pytest.mark.parametrize("inference", ["auto", ps.Bootstrap(100, interval="percentile")])
def test_equal_copies_keep_their_score_or_percentile_intervals(inference):
    rows = frame(n=600).assign(y=lambda f: 1 * (f.index % np.where(f.d, 97, 20) == 0))
    one = ps.estimate(rows, MODEL, "y", inference=inference)
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    np.testing.assert_allclose(
        ps.pool([one, one]).tidy(0.9)[columns], one.tidy(0.9)[columns], 1e-6, 1e-12
    )


def test_copies_with_other_default_horizons_are_told_how_to_agree():
    copies = [followed().assign(t=lambda f, by=by: by * f.t) for by in (1, 1.2)]
    pooled = ps.pool([ps.estimate(one, MODEL, "Surv(t, e)") for one in copies])
    assert "times=" in pooled.warnings[-1]
    pooled = ps.pool([ps.estimate(one, MODEL, ps.Survival("t", "e", times=9)) for one in copies])
    assert "risk_difference" in set(pooled.tidy().term)


@pytest.mark.coverage
@pytest.mark.parametrize("lacking", ["x", "y"])
def test_pooled_intervals_cover_with_five_events_in_an_arm(lacking):
    assert nuisances.pooled_coverage(lacking, 500).min() >= 0.92
