"""The default inference with a small arm or few events, against statsmodels and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats import proportion

import jaxps as ps
from jaxps.inference.proportions import Risks
from tests.samples import MODEL, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
WIDE = " + ".join(f"x{j}" for j in range(8))


def cohort(seed, n=300, shift=-1.9):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x")
    rows["p"] = special.expit(shift + 0.4 * rows.x0)
    rows["d"] = 1 * (rng.random(n) < rows.p)
    return rows.assign(y=rows.x0 + rng.normal(size=n), noise=rng.normal(size=n), u=rng.random(n))


def trial(treated_events, control_events=6):
    """40 treated and 260 controls, assigned at random."""
    row = np.arange(300)
    y = np.where(row < 40, row < treated_events, row >= 300 - control_events)
    return pd.DataFrame({"d": 1 * (row < 40), "y": 1 * y, "p": 0.5, "a": np.sin(row)})


def test_small_arms_get_the_hc3_errors_of_a_weighted_regression():
    rows = cohort(0, n=150, shift=0)
    weights = 1 / np.where(rows.d, rows.p, 1 - rows.p)
    peer = smf.wls(f"y ~ d + {WIDE}", rows, weights=weights)
    for inference, kind in (("auto", "HC3"), ("analytic", "HC0")):
        result = ps.estimate(rows, "d", f"y ~ {WIDE}", method="wls", score="p", inference=inference)
        assert result.std_error == pytest.approx(peer.fit(cov_type=kind).bse["d"], rel=1e-9)
        assert (kind in result.summary()) == (kind == "HC3")


@pytest.mark.parametrize(
    "options", [{"fit": "entropy"}, {"method": "ipwra"}, {"method": "aipw", "estimand": "att"}]
)
def test_corrected_errors_are_near_those_of_leaving_each_row_out(options):
    rows, formulas = cohort(1), (f"d ~ {WIDE}", f"y ~ {WIDE}")
    result = ps.estimate(rows, *formulas, **options)
    exact = ps.estimate(rows.assign(row=range(300)), *formulas, cluster="row", **options)
    assert "jackknife" in exact.summary()
    assert result.std_error == pytest.approx(exact.std_error, rel=0.1)


def test_equal_weights_give_welch_s_quantile():
    rows = cohort(0).assign(p=0.5)
    result, sizes = ps.estimate(rows, "d", "y", score="p"), np.bincount(rows.d)
    freedom = (1 / sizes).sum() ** 2 / (1 / sizes**2 / (sizes - 1)).sum()
    half = stats.t.ppf(0.975, freedom) * result.std_error
    assert_allclose(result.confint(), (result.effect - half, result.effect + half))


@pytest.mark.parametrize("method", ["ipw", "aipw", "nearest", "pairs"])
def test_large_arms_keep_the_analytic_numbers(method):
    rows = frame(n=1500).assign(event=lambda f: 1 * (f.y > 2))
    for outcome in ("y", "event"):
        auto, analytic = (
            ps.estimate(rows, MODEL, outcome, method=method, inference=inference).tidy()
            for inference in ("auto", "analytic")
        )
        pd.testing.assert_frame_equal(auto, analytic, check_exact=True)


def test_a_small_subgroup_or_third_arm_is_corrected_alone():
    rows = frame(n=1500).assign(
        rare=lambda f: f.index < 60, arm=lambda f: f.d.mask(f.index < 30, 2)
    )
    result = ps.estimate(rows, MODEL, "y", by="rare")
    parts = (result, result.subgroups[False], result.subgroups[True])
    assert [part.to_dict()["corrections"] for part in parts] == [[], [], ["HC3", "t quantiles"]]
    arms = ps.contrast(rows, "arm ~ a + b", "y", reference=0)
    assert ["HC3" in arms[arm].summary() for arm in (1, 2)] == [False, True]


@pytest.mark.parametrize("events", [0, 40])
def test_an_arm_of_one_outcome_gets_wilson_s_interval(events):
    table = ps.estimate(trial(events), "d", "y", score="p").tidy().set_index("term")
    expected = proportion.proportion_confint(events, 40, method="wilson")
    assert_allclose(table.loc["mean1", ["conf_low", "conf_high"]], expected, atol=1e-12)
    assert ("risk_ratio" in table.index, "odds_ratio" in table.index) == (events > 0, False)


@given(st.integers(0, 40), st.integers(0, 260))
def test_limits_are_newcombe_s_and_agree_with_the_p_value(treated, control):
    means, sizes = np.array([control / 260, treated / 40]), np.array([260, 40])
    risks = Risks.of(means, np.diag(means * (1 - means) / sizes), sizes)

    def difference(m0, m1):
        return m1 - m0

    expected = proportion.confint_proportions_2indep(treated, 40, control, 260, method="newcomb")
    assert_allclose(risks.limits(difference, stats.norm.ppf(0.975)), expected, atol=1e-12)
    assert np.abs(risks.limits(difference, risks.statistic(difference))).min() < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "wls"},
        {"method": "ipwra", "outcome_link": "logit"},
        {"method": "ra", "outcome_link": "logit"},
    ],
)
def test_no_events_in_a_small_arm_prove_nothing(options):
    result = ps.estimate(trial(0), "d ~ a", "y ~ a" if options else "y", **options)
    table = result.tidy()
    assert list(table.term) == ["effect", "mean1", "mean0"]
    assert table.p_value[0] > 0.2, "Fisher's test gives 1"
    assert result.warning_codes == ["no_ratio"] * 2
    assert "score interval" in result.summary()


def test_clusters_without_events_count_once_each():
    rows = trial(0, 30).assign(site=lambda f: f.index // 10)
    table = ps.estimate(rows, "d", "y", score="p", cluster="site").tidy().set_index("term")
    assert table.conf_high["mean1"] >= proportion.proportion_confint(0, 4, method="wilson")[1]


def test_unnormalised_weights_find_no_effect_on_an_outcome_that_all_have():
    results = [ps.estimate(cohort(i).assign(y=1), "d ~ x0", "y", method="ipw1") for i in range(40)]
    assert np.mean([one.tidy().p_value[0] < 0.05 for one in results]) <= 0.1


def test_a_risk_that_a_linear_model_puts_below_zero_keeps_its_own_error():
    rows = trial(3).assign(a=lambda f: np.where(f.d, 1 + (f.y + f.a / 4), f.a))
    result = ps.estimate(rows, "d ~ 1", "y ~ a", method="ra")
    risk = result.tidy().set_index("term").loc["mean1"]
    assert risk.conf_low == pytest.approx(risk.estimate - stats.norm.ppf(0.975) * risk.std_error)
    assert risk.estimate < 0 < risk.conf_high


def test_the_test_of_equal_risks_is_not_fooled_by_an_arm_without_events():
    rows = trial(0, 8).assign(arm=lambda f: np.where(f.d, 2, f.index % 2))
    found = ps.contrast(rows, "arm ~ 1", "y", reference=0).to_dict()["equality"]["p_value"]
    assert found == pytest.approx(
        stats.chi2_contingency(pd.crosstab(rows.arm, rows.y))[1], abs=0.01
    )


def test_an_inference_that_was_asked_for_is_kept_and_doubted():
    options = {"method": "ipwra", "outcome_link": "logit"}
    drawn = ps.estimate(trial(2), "d ~ a", "y ~ a", inference=ps.Bootstrap(200), **options)
    assert {"few_events", "undefined_ratio_draws"} <= set(drawn.warning_codes)
    assert drawn.tidy().set_index("term").conf_high["risk_ratio"] < 100
    analytic = ps.estimate(cohort(1), f"d ~ {WIDE}", "y", fit="entropy", inference="analytic")
    assert analytic.warning_codes == ["understated_error"]


def test_a_separated_outcome_model_is_told_from_a_category_without_events():
    rows, options = trial(0, 20), {"method": "aipw", "outcome_link": "logit"}
    rows["y"] = np.where(rows.d, rows.a > 0.9, rows.y)
    assert "separated_outcome_model" in ps.estimate(rows, "d ~ a", "y ~ a", **options).warning_codes
    rows = trial(8, 20).assign(a=lambda f: 1.0 * ((f.index % 2 == 0) & (f.y == 0)))
    assert ps.estimate(rows, "d ~ a", "y ~ a", **options).warning_codes == []


def test_skewed_costs_are_doubted_only_where_an_arm_is_small():
    small, even = (
        cohort(2, 600, shift).assign(y=lambda f: np.exp(1.8 * f.noise)) for shift in (-2, 0)
    )
    (finding,) = ps.estimate(small, "d ~ x0", "y").findings
    assert (finding.code, finding.remedies) == ("skewed_outcome", [{"outcome": "log(y)"}])
    assert not ps.estimate(small, "d ~ x0", "log(y)").warnings
    assert not ps.estimate(even, "d ~ x0", "y").warnings


@pytest.mark.coverage
def test_the_error_of_nearest_does_not_collapse():
    results = []
    for seed in range(60):
        rows = cohort(seed, 200, -0.5).assign(y=lambda f: f.filter(like="x").sum(axis=1) + f.noise)
        results.append(ps.estimate(rows, f"d ~ {WIDE}", "y", method="nearest"))
    assert min(one.std_error for one in results) > 0.5 * np.std([one.effect for one in results])


@pytest.mark.slow
def test_no_clustered_error_of_pairs_is_below_the_unclustered():
    for seed in range(20):
        rows = cohort(seed).assign(
            y=lambda f: 1 * (f.u < 0.2 + 0.4 * f.d), g=lambda f: f.index % 40
        )
        sets, both = (
            ps.estimate(rows, "d ~ x0", "y", method="pairs", cluster=g, inference="analytic")
            .tidy()
            .std_error
            for g in (None, "g")
        )
        assert (both >= sets * (1 - 1e-12)).all()


@pytest.mark.coverage
@pytest.mark.parametrize(("estimand", "link"), [("att", "logit"), ("atc", "probit")])
def test_pairs_with_a_regression_allow_for_the_estimated_score(estimand, link):
    """The effect varies with a covariate that the treatment does not depend on."""
    results, sign = [], 1 if estimand == "att" else -1
    for seed in range(400):
        rows = cohort(seed, 1000, -1.6 * sign).assign(y=lambda f: f.y + 3 * f.d * f.x1)
        options = {"method": "pairs", "estimand": estimand, "link": link}
        results.append(ps.estimate(rows, "d ~ x0 + x1", "y ~ x0 + x1", **options))
    spread = np.std([one.effect for one in results])
    assert np.mean([one.std_error for one in results]) > 0.9 * spread
    assert np.mean([low < 0 < high for low, high in (one.confint() for one in results)]) > 0.92
