import json

import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxps as ps
from jaxps.render import text
from jaxps.results import report
from jaxps.results.hidden.e_values import convert
from jaxps.results.objects.interface import record_of
from tests.samples import LALONDE, MODEL, followed, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
DATA = frame().assign(y=lambda f: f.y + 3 * f.d, event=lambda f: 1 * (f.y > 3))
NORMAL = 1.959963984540054


def in_deviations(d, error):
    return d, d - NORMAL * error, d + NORMAL * error


def bias_factor(strength):
    """The most bias that a confounder with this risk ratio on both sides can cause."""
    return strength**2 / (2 * strength - 1)


@pytest.mark.parametrize(
    ("scale", "effect", "expected"),
    [
        ("hazard_ratio", (0.5932, 0.4291, 0.8199), (2.22408127711, 1.55888450191)),
        ("hazard_ratio", (0.6881, 0.5845, 0.8102), (1.91363396228, 1.58315828941)),
        ("risk_ratio", (1.1554, 1.0735, 1.2435), (1.57913241556, 1.35439544318)),
        ("risk_ratio", (0.9056, 0.8872, 0.9245), (1.44351350476, 1.37887791593)),
        ("odds_ratio", (1.264, 1.1169, 1.4305), (1.4980722143, 1.30191672595)),
        ("odds_ratio", (0.7002, 0.6534, 0.7503), (1.67786788532, 1.57676168228)),
        ("standardised_difference", in_deviations(0.1864, 0.0329), (1.65286802818, 1.47976519884)),
        ("standardised_difference", in_deviations(-0.1864, 0.0329), (1.65286802818, 1.47976519884)),
        ("standardised_difference", in_deviations(0.136, 0.0726), (1.51787989444, 1)),
    ],
)
def test_conversions_agree_with_the_r_package_evalue(scale, effect, expected):
    assert convert(scale, *effect)[:2] == pytest.approx(expected, rel=1e-10)


@given(st.floats(0.01, 100), st.sampled_from(["risk_ratio", "odds_ratio", "hazard_ratio"]))
def test_a_confounder_of_that_strength_just_explains_a_rare_outcomes_ratio(ratio, scale):
    found = convert(scale, ratio, rare=True)
    assert bias_factor(found.estimate) == pytest.approx(max(ratio, 1 / ratio))
    assert found.interval is None


def test_unbounded_and_missing_limits():
    assert bias_factor(convert("risk_ratio", 9, 2, np.inf).interval) == pytest.approx(2)
    assert convert("hazard_ratio", 0.5, 0, np.inf).interval == 1
    assert np.isnan(convert("risk_ratio", 2, np.nan, np.nan).interval)


@pytest.mark.slow
def test_lalondes_earnings_agree_with_r(lalonde):
    found = ps.estimate(lalonde, f"treat ~ {LALONDE}", "re78", estimand="att").e_value()
    # R was given d to four decimals, which is worth 1e-4 here.
    assert found[:3] == (pytest.approx(1.51787989444, abs=1e-4), 1, "standardised_difference")


def test_a_continuous_outcome_is_standardised_within_its_own_rows():
    data = DATA.assign(w=1.0 + np.arange(300) % 3, group=DATA.b > 0)
    result = ps.estimate(data, MODEL, "y", weights="w", by="group").subgroups[True]
    y, w = data.y[data.group], data.w[data.group]
    squares = w @ (y - np.average(y, weights=w)) ** 2
    deviation = np.sqrt(squares / (w.sum() - w @ w / w.sum()))
    found, d = result.e_value(0.9), result.effect / deviation
    assert found.risk_ratio == pytest.approx(np.exp(0.91 * d))
    # 1.78 is 0.91 × 1.96 to three digits.
    low = result.confint(0.9)[0] / deviation
    assert bias_factor(found.interval) == pytest.approx(np.exp(0.91 * low), rel=2e-3)


def test_a_binary_outcome_has_two_scales_and_either_direction():
    result = ps.estimate(DATA, MODEL, "event")
    table = result.tidy().set_index("term")
    risk, odds = table.loc["risk_ratio"], table.loc["odds_ratio"]
    for found, expected in [
        (result.e_value(), risk),
        (result.e_value(scale="odds_ratio"), np.sqrt(odds)),
        (result.e_value(scale="odds_ratio", rare=True), odds),
        (ps.estimate(DATA, MODEL, "event", treated=0).e_value(), risk),
    ]:
        assert bias_factor(found.estimate) == pytest.approx(expected.estimate)
        assert bias_factor(found.interval) == pytest.approx(expected.conf_low)
    assert json.loads(json.dumps(result.to_dict()))["e_value"] == result.e_value()._asdict()
    assert ps.estimate(DATA, MODEL, "event", inference=None).e_value().interval is None


def test_the_scale_follows_the_kind_of_outcome():
    result = ps.estimate(followed(), MODEL, "Surv(t, e)")
    ratio = (1 - 0.5 ** np.sqrt(result.effect)) / (1 - 0.5 ** np.sqrt(1 / result.effect))
    assert result.e_value().risk_ratio == pytest.approx(ratio)
    assert result.e_value(rare=True).risk_ratio == result.effect
    with pytest.raises(ps.InputError, match="difference in means"):
        result.sensitivity()
    with pytest.raises(ps.InputError, match="has none of them"):
        ps.estimate(followed(), MODEL, ps.Quantiles("t"), inference=None).e_value()


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("y", {"scale": "odds_ratio"}, "Use 'standardised_difference'"),
        ("event", {"scale": "hazard_ratio"}, "Use 'risk_ratio' or 'odds_ratio'"),
        ("event", {"scale": "riskratio"}, "Did you mean 'risk_ratio'"),
        ("y", {"rare": True}, "outcome is continuous"),
        ("event", {"rare": "no"}, "True or False"),
        ("event", {"level": 95}, "between 0 and 1"),
        ("I(event * d)", {}, "no control row has"),
        ("I(0 * y + 5)", {}, "never varies"),
    ],
)
def test_refusals(outcome, options, message):
    result = ps.estimate(DATA, MODEL, outcome)
    with pytest.raises(ps.JaxpsError, match=message):
        result.e_value(**options)


def test_the_report_names_the_conversion_or_says_why_there_is_none():
    result = ps.estimate(DATA, MODEL, "y")
    whole, found = report.whole(record_of(result), 0.9), result.e_value(0.9)
    shown = " ".join(text.summary(whole.confounding[0]).split())
    assert f"{found.estimate:.2f} {found.interval:.2f}" in shown
    assert "RR = exp(0.91 d)" in shown
    assert "(VanderWeele and Ding, 2017)" in whole.story[-1]
    assert sum("E-value" in entry for entry in whole.references) == 1

    eventless = ps.estimate(DATA, MODEL, "I(event * d)")
    assert "no control row" in report.whole(record_of(eventless), 0.9).confounding[0].notes[0]
    assert eventless.to_dict()["e_value"] is None
    assert not report.whole(record_of(ps.weigh(DATA, MODEL)), 0.9).confounding
