import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, strategies as st
from scipy import special

import jaxps as ps
from jaxps.cli.messages import as_flag
from jaxps.diagnostics.design.imbalance import COARSE, find_imbalance
from tests.samples import MODEL, arrays, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

DATA = frame()


def study(slope, seed=0):
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, 300))
    d = rng.random(300) < special.expit(slope * a)
    return pd.DataFrame({"a": a, "b": b, "d": d, "y": a + d + noise})


def said(result, words):
    return [message for message in result.warnings if words in message]


def test_shrinking_and_capping_do_not_hide_poor_overlap():
    plain = said(ps.estimate(study(2), MODEL, "y"), "Poor overlap")
    hidden = ps.estimate(study(2), MODEL, "y", shrink=0.3, cap=3)
    assert len(plain) == 1
    assert said(hidden, "Poor overlap") == plain
    assert "shrink=" not in plain[0]
    assert "trade bias for variance" in hidden.summary()
    assert not ps.estimate(study(0.5), MODEL, "y").warnings


def test_a_warning_points_at_the_caller_s_line():
    with pytest.warns(ps.JaxpsWarning) as caught:
        ps.estimate(study(2), MODEL, "y")
    assert {warning.filename for warning in caught} == {__file__}


def test_overlap_is_judged_for_the_target_population():
    x = special.ndtri((np.arange(2000) + 0.5) / 2000)
    p = special.expit(np.minimum(3 * x, 0))
    rows = {"d": np.random.default_rng(0).random(2000) < p, "p": p}

    for estimand, poor in {"ate": True, "atc": True, "att": False, "ato": False}.items():
        codes = ps.weigh(rows, "d", score="p", estimand=estimand).warning_codes
        assert ("poor_overlap" in codes) == poor


def test_the_noise_of_a_fitted_score_is_no_poor_overlap():
    """In a randomised trial, the fit gives a far cost a score near 0 or 1 all the same."""
    extreme = doubted = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        rows = {"cost": np.exp(rng.normal(size=300)), "d": rng.random(300) < 0.3}
        result = ps.weigh(rows, "d ~ cost + I(cost**2)")
        extreme += np.min(result.scores) < 1e-3
        doubted += "poor_overlap" in result.warning_codes
    assert extreme >= 10
    assert doubted <= 5


@pytest.mark.coverage
@pytest.mark.parametrize("method", ["ipw", "pairs", "nearest"])
def test_chance_imbalance_in_sound_subgroups_is_seldom_reported(method):
    warned = []
    for seed in range(400):
        rng = np.random.default_rng([1, seed])
        a, b, noise = rng.normal(size=(3, 1000))
        d, site = rng.random(1000) < special.expit(0.5 * a - 1), rng.integers(0, 4, 1000)
        rows = {"a": a, "b": b, "d": d, "y": a + b + d + noise, "site": site}
        warned.append(bool(ps.estimate(rows, MODEL, "y", method=method, by="site").warnings))
    assert np.mean(warned) < 0.03


def test_imbalance_is_reported_with_its_bias_only_if_the_outcome_depends_on_it():
    data = study(1.5).assign(p=0.5)
    result = ps.estimate(data, "d ~ b", "y ~ a")
    (message,) = said(result, "Imbalance remains: a ")
    difference, bias = map(float, re.findall(r"(?:of|about) (-?[\d.]+)", message)[:2])
    assert difference == pytest.approx(result.balance().smd_after["a"], abs=0.06)
    assert bias == pytest.approx(result.effect - 1, abs=0.25)
    assert "Add a to the treatment formula" in message
    assert not said(ps.estimate(data.assign(y=data.y - data.a), "d ~ b", "y ~ a"), "Imbalance")


def imbalance(x, d, y, weights, **options):
    ones = np.ones(len(d))
    return find_imbalance(x, [d == 0, d == 1], weights, ones, (0, 1), COARSE, y, 0.01, **options)


@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_the_implied_bias_ignores_row_order_units_and_redundant_columns(seed, power, shift):
    x, d, y, _, weights, _ = arrays(seed)
    order = np.random.default_rng(seed).permutation(len(d))
    moved = np.column_stack([(x + shift) * 10**power, np.zeros(len(d))])[order]
    first, second = imbalance(x, d, y, weights), imbalance(moved, d[order], y[order], weights)
    if first is None:
        assert second is None
    else:
        assert second == pytest.approx(first, rel=0.02)


def test_the_implied_bias_is_what_a_regression_would_remove():
    x, d, y, _, weights, _ = arrays(n=20_000)
    raw = y[d == 1].mean() - y[d == 0].mean()

    def adjusted(columns):
        slopes = [sm.OLS(y[d == arm], columns[d == arm]).fit().params for arm in (0, 1)]
        return columns.mean(0) @ (slopes[1] - slopes[0])

    assert imbalance(x, d, y, weights).bias == pytest.approx(raw - adjusted(x), rel=1e-3)
    left = imbalance(x, d, y, weights, modelled=2)
    assert left.column == 2
    assert left.bias == pytest.approx(adjusted(x[:, :2]) - adjusted(x), rel=2e-3)


def test_analytic_errors_after_trimming_warn_if_rows_were_trimmed():
    def warned(bounds):
        result = ps.estimate(DATA, MODEL, "y", trim=bounds, inference="analytic")
        return said(result, "rows kept by trimming")

    assert "inference='auto'" in warned((0.2, 0.8))[0]
    assert not warned((0.001, 0.999))


@pytest.mark.parametrize("inference", ["auto", ps.Bootstrap(20)], ids=["auto", "bootstrap"])
def test_an_arm_of_one_row_has_an_estimate_but_no_error(inference):
    lone = DATA.index == DATA.d.idxmax()
    data = DATA.assign(side=np.where(lone | ((DATA.d == 0) & (DATA.index < 100)), "lone", "rest"))
    result = ps.estimate(data, MODEL, "y", by="side", inference=inference)
    part = result.subgroups["lone"]
    assert part.mean1 == pytest.approx(DATA.y[lone].item())
    assert np.isnan([part.std_error, *part.confint(), *part.tidy().p_value]).all()
    assert said(result, "For side = lone: There is no standard error: the treated arm")
    assert part.to_dict()["std_error"] is None
    assert "none is possible" in part.summary()
    assert np.isfinite([result.std_error, result.subgroups["rest"].std_error]).all()


def test_a_small_arm_is_reported():
    result = ps.estimate(DATA.assign(d=np.arange(300) < 5), MODEL, "y", estimand="att")
    assert said(result, "treated arm has an effective size of only 5.0 rows")


@pytest.mark.slow
def test_wild_local_linear_estimates_point_to_ridge():
    options = {"method": ps.LocalLinear(bandwidth=0.06), "estimand": "att", "inference": None}
    results = [ps.estimate(study(2, seed), MODEL, "y", **options) for seed in range(200)]
    wild = [result for result in results if abs(result.effect - 1) > 3]
    assert wild
    assert all(said(result, "method='ridge'") for result in wild)


@pytest.mark.slow
def test_firths_estimate_under_separation_comes_with_a_warning():
    result = ps.estimate(DATA.assign(d=DATA.a > 0), MODEL, "y", fit="firth", inference=None)
    assert said(result, "Complete separation: 'a'")


def test_the_bias_that_shrinking_adds_is_reported_once_it_matters():
    def warned(amount):
        return said(ps.estimate(study(0.7), MODEL, "y", shrink=amount, cap=50), "less shrinking")

    assert warned(0.3)
    assert not warned(0.01)


@pytest.mark.coverage
def test_matches_on_a_score_of_many_covariates_warn_of_a_bias_but_not_of_chance():
    def warns(seed, omitted=0.0):
        rng = np.random.default_rng(seed)
        x, slopes = rng.normal(size=(600, 9)), np.array([3, -3, 2, 2, 1, 0, 1, 1, 0]) / 10
        d = rng.logistic(size=600) < x @ slopes + omitted * x[:, 8]
        y = d + x @ [1, -1, 0.5, 0.5, 0.5, 0.5, 1, 1, omitted] + rng.normal(size=600)
        data = pd.DataFrame(x, columns=list("abcefghij")).assign(d=d, y=y)
        result = ps.estimate(data, "d ~ a+b+c+e+f+g+h+i", "y ~ j", method="nearest", estimand="att")
        return bool(said(result, "Imbalance remains"))

    assert np.mean([warns(seed) for seed in range(400)]) < 0.03
    assert all(warns(seed, omitted=1.0) for seed in range(20))


def test_findings_have_codes_and_remedies_as_data():
    rows = frame(n=600).assign(a=lambda f: f.a + 3 * f.d, y=lambda f: f.y.mask(f.index < 2))
    with pytest.warns(ps.JaxpsWarning) as caught:
        result = ps.estimate(rows, MODEL, "y")
    assert result.warning_codes[:2] == ["missing_values", "poor_overlap"]
    assert [one.message for one in result.findings] == result.warnings
    assert [str(one.message) for one in caught] == result.warnings
    # Trimming would drop over half of these rows, so it is not among them.
    remedies = [{"estimand": "ato"}, {"method": "aipw"}]
    remedies[1]["outcome"] = "y ~" + MODEL.partition("~")[2]
    assert result.findings[1].remedies == remedies
    stored = json.loads(json.dumps(result.to_dict()))
    assert stored["warning_codes"] == result.warning_codes
    assert stored["findings"][1]["remedies"] == remedies
    assert "with --estimand ato, or" in result.findings[1].spelled(as_flag)


@pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        (ps.weigh, {}),
        (ps.estimate, {"outcome": "y", "stabilize": True}),
        (ps.estimate, {"outcome": "y", "method": "pairs"}),
        (ps.estimate, {"outcome": "y", "method": "pairs", "cluster": "site"}),
        (ps.contrast, {"outcome": "y", "reference": 0, "estimand": "att", "treated": 1}),
        (ps.contrast, {"outcome": "y", "reference": 0, "stabilize": True}),
    ],
    ids=lambda given: getattr(given, "__name__", str(given)),
)
def test_each_remedy_runs_when_merged_into_its_request(analysis, options):
    rows = frame(n=600).assign(a=lambda f: f.a + 3 * f.d, site=np.arange(600) % 50)
    result = analysis(rows, MODEL, **options)
    remedies = [remedy for finding in result.findings for remedy in finding.remedies]
    assert remedies
    for remedy in remedies:
        remedy = {"method": ps.Pairs(**remedy)} if "caliper_sd" in remedy else remedy
        changed = analysis(rows, MODEL, **options | remedy)
        assert changed.estimand == remedy.get("estimand", result.estimand)


def test_the_manual_lists_every_code():
    root = Path(ps.__file__).parent
    source = " ".join(path.read_text("utf-8") for path in root.rglob("*.py"))
    codes = set(re.findall(r'Finding\(\s*"(\w+)"', source))
    tables = (root.parent / "docs/warnings.md").read_text("utf-8").partition("\n## ")[2]
    listed = re.findall(r"^\| `(\w+)` \|", tables, re.M)
    assert codes == set(listed)
    assert len(codes) > 20
