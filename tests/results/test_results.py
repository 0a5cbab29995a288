import json
import pickle
from collections import OrderedDict

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxps as ps
from jaxps.engine.batching import Capacities
from jaxps.engine.compiled import programs
from tests import brute
from tests.samples import LALONDE, MODEL, frame

DATA = frame().assign(g=np.arange(300) % 40, w=1.0 + np.arange(300) % 3, p=0.5)
X = sm.add_constant(DATA[["a", "b"]]).values


def test_weights_and_clusters_equal_statsmodels_when_the_score_is_fixed():
    data = DATA.assign(p=special.expit(DATA.a / 2))
    options = {"score": "p", "weights": "w", "cluster": "g", "inference": "analytic"}
    result = ps.estimate(data, "d", "y ~ a + b", method="wls", **options)
    weights = data.w / np.where(data.d == 1, data.p, 1 - data.p)
    peer = smf.wls("y ~ d + a + b", data, weights=weights).fit(
        cov_type="cluster", cov_kwds={"groups": data.g, "use_correction": False}
    )
    assert_allclose([result.effect, result.std_error], [peer.params.d, peer.bse.d], rtol=1e-9)
    assert_allclose(result.confint(0.9), peer.conf_int(0.1).loc["d"], rtol=1e-9)
    assert "held fixed" in result.summary()


def test_errors_allow_for_the_score_the_shrinkage_and_the_clusters():
    def effect(w):
        p = 0.8 * brute.scores(X, DATA.d.values, w) + 0.2 * np.average(DATA.d, weights=w)
        return np.subtract(*brute.weighting("ipw3", "ate", p, DATA.d.values, DATA.y.values, X, w))

    nudges = [1e-4 * (DATA.g.values == g) for g in range(40)]
    moves = (
        np.array(
            [effect(DATA.w.values * (1 + e)) - effect(DATA.w.values * (1 - e)) for e in nudges]
        )
        / 2e-4
    )
    options = {"method": "ipw3", "shrink": 0.2, "weights": "w", "cluster": "g"}
    result = ps.estimate(DATA, MODEL, "y", **options, inference="analytic")
    assert result.std_error == pytest.approx(np.linalg.norm(moves), rel=1e-6)
    drawn = ps.estimate(DATA, MODEL, "y", **options, inference=ps.Bootstrap(3000))
    assert drawn.std_error == pytest.approx(result.std_error, rel=0.1)
    skew = (moves**3).sum() / np.linalg.norm(moves) ** 3 / 6
    z = stats.norm.ppf((drawn.draws < drawn.effect).mean())
    ends = stats.norm.cdf(z + 1 / (1 / (z + stats.norm.ppf([0.025, 0.975])) - skew))
    assert_allclose(drawn.confint(interval="bca"), np.quantile(drawn.draws, ends), rtol=1e-6)


def test_pair_matching_errors_are_those_of_abadie_and_imbens():
    data = DATA.assign(p=special.expit(DATA.a))
    p, d, y = data.p.values, data.d.values, data.y.values
    distance = np.abs(p[:, None] - p) + np.diag(np.full(300, np.inf))
    match, twin = (
        np.where((d[:, None] == d) == own, distance, np.inf).argmin(1) for own in (False, True)
    )
    differences, used = (2 * d - 1) * (y - y[match]), np.bincount(match, minlength=300)
    variance = differences.var() / 300 + (used**2 + used) @ (y - y[twin]) ** 2 / 2 / 300**2
    result = ps.estimate(data, "d", "y", method="nearest", score="p")
    assert_allclose([result.effect, result.std_error**2], [differences.mean(), variance], rtol=1e-9)
    assert_allclose(result.weights, 1 + used)


def test_binary_outcomes():
    data = DATA.assign(y=np.where(DATA.y > 2, "yes", "no"), event=1.0 * (DATA.y > 2))
    table = ps.estimate(data, "d", "y", score="p", inference="analytic").tidy().set_index("term")
    peer = sm.stats.Table2x2(pd.crosstab(1 - data.d, 1 - data.event).values)
    ends = ["estimate", "conf_low", "conf_high"]
    assert_allclose(table.loc["risk_ratio", ends], [peer.riskratio, *peer.riskratio_confint()])
    assert_allclose(table.loc["odds_ratio", ends], [peer.oddsratio, *peer.oddsratio_confint()])

    methods = ["ra", "ipwra", "aipw"]
    found = ps.compare(data, MODEL, "y ~ a + b", methods, outcome_link="logit", inference=None)
    p, d, y = brute.scores(X, data.d.values), data.d.values, data.event.values
    plain, weighted = brute.scores(X, y, d), brute.scores(X, y, d / p)
    expected = [plain.mean(), weighted.mean(), (plain + d / p * (y - plain)).mean()]
    assert_allclose([found[m].mean1 for m in methods], expected, rtol=1e-8)


def test_subgroups_share_the_pooled_score():
    data = DATA.assign(side=np.where(DATA.b > 0, "high", "low"))
    data.loc[data.index[data.d == 0][:3], "side"] = "lonely"
    with pytest.warns(ps.JaxpsWarning, match="No effect is given for side = lonely"):
        result = ps.estimate(data, MODEL, "y", by="side")
    assert list(result.subgroups) == ["high", "low"]
    p = brute.scores(X, data.d.values)
    for level, part in result.subgroups.items():
        inside = 1.0 * (data.side == level).values
        expected = brute.weighting("ipw", "ate", p, data.d.values, data.y.values, X, inside)
        assert_allclose([part.mean1, part.mean0, part.n], [*expected, inside.sum()], rtol=1e-8)
    assert result.tidy().subgroup.unique().tolist() == ["all", "high", "low"]
    assert "high" in json.loads(json.dumps(result.to_dict(), allow_nan=False))["subgroups"]


def test_rows_left_out_are_counted():
    p = brute.scores(X, DATA.d.values)
    lonely = (np.abs(p[DATA.d == 1, None] - p[DATA.d == 0]).min(1) > 0.002).sum()
    with pytest.warns(ps.JaxpsWarning, match=f"{lonely} rows are left without a match"):
        result = ps.estimate(
            DATA, MODEL, "y", method=ps.Radius(0.002), estimand="att", inference=None
        )
    assert result.n_unmatched == lonely == (result.weights[DATA.d == 1] == 0).sum()
    with pytest.warns(ps.JaxpsWarning, match="strata with one arm only"):
        ps.estimate(DATA, MODEL, "y", method=ps.Stratify(60), inference=None)


def test_failed_draws_are_counted_and_left_out():
    tiny = frame(1, 16)
    with pytest.warns(ps.JaxpsWarning, match="bootstrap draws failed .* separation"):
        result = ps.estimate(tiny, MODEL, "y", inference="bootstrap")
    assert result.n_failed_draws == np.isnan(result.draws).sum() > 0
    assert result.std_error == pytest.approx(np.nanstd(result.draws, ddof=1))


def test_balance_and_effective_sizes():
    result = ps.estimate(DATA, MODEL, "y")
    row, w = result.balance().loc["a"], result.weights
    treated, control = (DATA.a[DATA.d == arm] for arm in (1, 0))
    unit = np.sqrt((treated.var() + control.var()) / 2)
    assert row.smd_before == pytest.approx((treated.mean() - control.mean()) / unit)
    assert row.ks_before == pytest.approx(stats.ks_2samp(treated, control).statistic)
    means = [np.average(arm, weights=w[arm.index]) for arm in (treated, control)]
    variances = [np.cov(arm, aweights=w[arm.index]) for arm in (treated, control)]
    assert row.smd_after == pytest.approx((means[0] - means[1]) / unit)
    assert row.variance_ratio_after == pytest.approx(variances[0] / variances[1])
    kish = w[treated.index].sum() ** 2 / (w[treated.index] ** 2).sum()
    assert result.diagnostics().effective_size["treated"] == pytest.approx(kish)


def test_regression_weights_balance_the_means_exactly():
    result = ps.estimate(DATA, "d", "y ~ a + b", method="ra", estimand="att")
    assert_allclose(result.balance().smd_after, 0, atol=1e-10)


def test_poor_overlap_names_the_remedies(lalonde):
    with pytest.warns(ps.JaxpsWarning, match="Poor overlap.*with estimand='ato'.*aipw"):
        ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", inference=None)


def test_compare_uses_the_same_draws():
    inference = ps.Bootstrap(50, seed=3)
    methods = {"plain": "ipw", "capped": ps.Estimator(cap=3), "none": ps.Estimator(cap=1e9)}
    comparison = ps.compare(DATA, MODEL, "y", methods, inference=inference)
    alone = ps.estimate(DATA, MODEL, "y", inference=inference)
    assert_allclose(comparison["none"].draws, alone.draws, rtol=1e-10)
    assert_allclose(comparison.tidy().std_error[0], alone.std_error, rtol=1e-10)
    assert not np.allclose(comparison["capped"].draws, alone.draws)
    assert [t.get_text() for t in comparison.plot().get_yticklabels()] == list(methods)
    assert pickle.loads(pickle.dumps(alone)).confint() == alone.confint()


@pytest.mark.parametrize("link", ["logit", pytest.param("probit", marks=pytest.mark.slow)])
def test_each_candidate_is_the_weighting_estimate(link):
    data = DATA.assign(f=np.array(["u", "v", "w"])[np.arange(300) % 3])
    options = {"estimand": "att", "link": link, "cluster": "g", "inference": "analytic"}
    method = ps.Average(["f", "I(a**2)"])
    result = ps.estimate(data, "d ~ f + a + I(a ** 2)", "y", method=method, **options)
    assert result.candidates.terms.tolist() == [(), ("f",), ("I(a ** 2)",), ("f", "I(a ** 2)")]
    for row in result.candidates.itertuples():
        alone = ps.estimate(data, " + ".join(["d ~ a", *row.terms]), "y", **options)
        assert_allclose([row.effect, row.std_error], [alone.effect, alone.std_error], rtol=1e-8)
    assert result.effect == pytest.approx(result.candidates.effect @ result.candidates.weight)
    assert result.weights @ ((2 * data.d - 1) * data.y) / data.d.sum() == pytest.approx(
        result.effect
    )
    (low, high), (inner_low, inner_high) = result.confint(), result.confint(interval="normal")
    assert low < inner_low < inner_high < high
    with pytest.raises(ps.InputError, match=r"'ff' is not a term.*Did you mean 'f'"):
        ps.estimate(data, "d ~ f + a", "y", method=ps.Average(["ff"]))


def test_plots_and_html_keep_text_as_text():
    odd = r"<b>$\nope$</b>"
    data = DATA.rename(columns={"y": odd}).assign(b=np.where(DATA.b > 0, odd, "!"))
    result = ps.estimate(
        data, MODEL, odd, method="kernel", estimand="att", inference=ps.Bootstrap(20)
    )
    assert odd not in result._repr_html_()
    assert "&lt;b&gt;" in result._repr_html_()
    for kind in ("love", "overlap", "weights", "draws", "bandwidth"):
        ax = result.plot(kind)
        ax.figure.canvas.draw()
        assert ax.has_data()
    plt.close("all")
    with pytest.raises(ps.InputError, match="no 'draws' plot"):
        ps.estimate(DATA, MODEL, "y").plot("draws")


@pytest.mark.cpu
def test_a_second_call_compiles_nothing(monkeypatch):
    # Another test's sample may have left a capacity that suits only some of these.
    monkeypatch.setenv("JAXPS_CACHE_DIR", "off")
    monkeypatch.setattr("jaxps.data.arrays.capacity", Capacities())
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    def run(rows, lam, cap, **draws):
        ps.estimate(
            data.head(rows), MODEL, "y", shrink=lam, cap=cap, inference=ps.Bootstrap(**draws)
        )

    data = frame(n=1026)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(1026, 0.1, 10, draws=100, seed=0)
        assert compiled
        compiled.clear()
        run(1020, 0.3, 7.5, draws=5000, seed=2**40)
        run(1025, 0, 3, draws=3, seed=1, stratify=False)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
