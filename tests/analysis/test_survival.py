"""A time to an event, from a data frame."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxps as ps
from bench import outcome_coverage
from jaxps.inference.draws import schemes
from tests import brute
from tests.samples import MODEL, followed

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")

ROWS = followed(rounded=0)
OUTCOME = ps.Survival("t", "e", times=[5], horizon=9.5)
ROTTERDAM = (
    "hormon ~ age + meno + factor(size) + grade + log1p(nodes) + log1p(pgr) + log1p(er) + chemo"
)


def by_definition(w, rows=ROWS, event="e", cause=1, ties="efron"):
    """The estimates of `tidy()` but the medians, with the logarithms of the ratios."""
    t, kind, d = (rows[name].to_numpy() for name in ("t", event, "d"))
    entry, arms = np.asarray(rows.get("enter", -1e-99)), [w * (d == arm) for arm in (1, 0)]
    risks = [brute.incidence(t, kind, own, 5, cause, entry) for own in arms]
    means = [brute.restricted_mean(t, kind, own, 9.5, cause, entry) for own in arms]
    rates = [own @ (kind == cause) / (own @ (t - entry)) for own in arms]
    hazard = brute.cox(t, kind == cause, d, w, ties, entry)
    lost = [-np.subtract(*means), *(9.5 - np.array(means))] * (event == "cause")
    later = [
        np.log(np.divide(*risks)),
        np.subtract(*rates),
        *rates,
        np.log(np.divide(*rates)),
        *lost,
    ]
    return np.array([*hazard, np.subtract(*risks), *risks, np.subtract(*means), *means, *later])


def weights(counts, rows=ROWS):
    p = brute.scores(np.column_stack([np.ones(len(rows)), rows.a, rows.b]), rows.d, counts)
    return counts / np.where(rows.d, p, 1 - p)


def logged(table):
    """The estimates and their errors, with a ratio on the log scale. Medians are left out."""
    table = table[~table.term.str.startswith("median")]
    ratio = table.term.str.endswith("_ratio")
    error = table.get("std_error", np.nan) / np.where(ratio, table.estimate, 1)
    return np.where(ratio, np.log(table.estimate.abs()), table.estimate), np.asarray(error)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "ato", "weights": "w"},
        {"fit": "entropy", "estimand": "att"},
        {"trim": "crump"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("event", "cause", "ties"), [("e", None, "efron"), ("cause", 2, "breslow")]
)
def test_estimates_are_those_of_the_weights(options, event, cause, ties):
    rows, outcome = ROWS.assign(w=1 + ROWS.index % 3), ps.Survival("t", event, 5, 9.5, ties, cause)
    result = ps.estimate(rows, MODEL, outcome, inference=None, **options)
    assert_allclose(result.weights, ps.weigh(rows, MODEL, **options).weights)
    table = result.tidy()
    assert_allclose(logged(table)[0], by_definition(result.weights, rows, event, cause or 1, ties))
    assert_allclose(table["at"][:8], [np.nan, 5, 5, 5, 9.5, 9.5, 9.5, 5])
    assert (result.effect, result.mean1, result.mean0) == (table.estimate[0], None, None)


def late_entries():
    rows = ROWS[ROWS.t > 0].reset_index(drop=True)
    return rows.assign(enter=np.floor(rows.t * (rows.index % 4) / 5))


def test_delayed_entry_and_an_end_of_follow_up(x64):
    rows, outcome = late_entries(), ps.Survival("t", "e", 5, 9.5, entry="enter", censor_at=11)
    rows["g"] = rows.index % 6
    cut = rows.assign(
        t=rows.t.clip(upper=11), e=rows.e * (rows.t <= 11), enter=rows.enter.clip(upper=11)
    )
    result = ps.estimate(rows, MODEL, outcome, cluster="g", inference="analytic")
    steps = 1e-5 * (rows.g.to_numpy() == np.arange(6)[:, None])
    moves = [
        np.subtract(*(by_definition(weights(1 + s * h, rows), cut) for s in (1, -1))) for h in steps
    ]
    expected = by_definition(result.weights, cut), np.linalg.norm(moves, axis=0) / 2e-5
    assert_allclose(logged(result.tidy()), expected, rtol=1e-5)

    x = np.column_stack([np.ones(len(rows)), rows.a, rows.b])
    sample = ps.Sample(x, *rows[["d", "t"]].T.values, event=rows.e.values, entry=rows.enter.values)
    estimator = ps.Estimator(outcome=outcome)
    found = ps.infer(estimator, sample._replace(cluster=rows.g.values), "analytic").tidy()
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    assert found.term.tolist() == result.tidy().term.tolist()
    assert_allclose(found[numbers], result.tidy()[numbers], rtol=1e-6)
    assert estimator(sample._replace(entry=sample.y)).status == ps.Status.INVALID

    treated = result.curves(times=[3]).iloc[1]
    at_risk = (rows.d == 1) & (rows.enter < 3) & (rows.t >= 3)
    assert_allclose(
        [treated.at_risk, treated.weighted_at_risk], [at_risk.sum(), result.weights @ at_risk]
    )


def test_an_event_before_many_have_entered_is_told_and_the_advice_helps():
    rows = late_entries().assign(t=lambda f: f.t + 1, enter=lambda f: f.enter + 1)
    rows.loc[rows.index[rows.d == 1][:2], ["enter", "t", "e"]] = [[0, 0.5, 1], [0, 8, 0]]
    assert "thin_risk_set" in ps.estimate(rows, MODEL, "Surv(enter, t, e)").warning_codes
    later = rows[rows.t > 1].assign(enter=lambda f: f.enter.clip(lower=1))
    assert "thin_risk_set" not in ps.estimate(later, MODEL, "Surv(enter, t, e)").warning_codes


def test_rows_that_enter_after_the_end_are_told_of():
    rows, outcome = late_entries(), ps.Survival("t", "e", entry="enter", censor_at=6)
    (late,) = (
        one for one in ps.estimate(rows, MODEL, outcome).findings if one.code == "never_at_risk"
    )
    assert ps.estimate(rows, MODEL, outcome, **late.remedies[0]).n == (rows.enter < 6).sum()


def test_a_median_has_about_the_error_of_its_draws_and_no_limit_beyond_the_data():
    rows = followed(n=3000)
    result = ps.estimate(rows, MODEL, OUTCOME)
    found = result.tidy().set_index("term").loc[["median1", "median0"]]
    arms = [result.weights * (rows.d == arm).to_numpy() for arm in (1, 0)]
    assert_allclose(found.estimate, [brute.median(rows.t.values, rows.e.values, w) for w in arms])
    drawn = ps.estimate(rows, MODEL, OUTCOME, inference=ps.Bootstrap(400)).tidy().set_index("term")
    assert_allclose(found.std_error, drawn.std_error[found.index], rtol=0.25)
    curve = result.curves(times=found.loc["median0", ["conf_low", "estimate", "conf_high"]]).iloc[
        :3
    ]
    assert_allclose((curve.survival - 0.5) / curve.std_error[1], [1.96, 0, -1.96], atol=0.15)
    short = ps.Survival("t", "e", censor_at=found.estimate["median1"] + 0.1)
    ends = ps.estimate(rows, MODEL, short).tidy().set_index("term").conf_high
    assert np.isinf(ends[["median1", "median_difference", "median0"]]).tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("events", [0, 4])
def test_a_rate_of_few_events_has_poissons_score_interval(events):
    treated = ROWS.index[ROWS.d == 1]
    rows = ROWS.assign(e=ROWS.e.mask(ROWS.d == 1, 1 * ROWS.index.isin(treated[:events])), t=10.0)
    found = ps.estimate(rows, "d ~ 1", "Surv(t, e)").tidy().set_index("term").loc["rate1"]
    z = stats.norm.ppf(0.975)
    limits = (events + z * z / 2 + np.array([-z, z]) * np.sqrt(events + z * z / 4)) / (
        10 * len(treated)
    )
    assert_allclose([found.conf_low, found.conf_high], limits, rtol=1e-3, atol=1e-12)


def test_errors_are_the_derivatives_with_the_score_refitted():
    rows = ROWS.assign(g=ROWS.index % 6)
    table = ps.estimate(rows, MODEL, OUTCOME, cluster="g", inference="analytic").tidy()
    steps = 1e-5 * (rows.g.to_numpy() == np.arange(6)[:, None])
    moves = [by_definition(weights(1 + h)) - by_definition(weights(1 - h)) for h in steps]
    assert_allclose(logged(table)[1], np.linalg.norm(moves, axis=0) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_draws_repeat_the_whole_analysis(x64):
    result = ps.estimate(ROWS, MODEL, OUTCOME, inference=ps.Bootstrap(3, seed=4))
    size = len(result._record.problem.d)
    padded = [np.pad(a, (0, 320 - size)) for a in (ROWS.d.to_numpy(), np.ones(size))]
    plan = schemes.equal_plan(*padded, None, False)
    for number, drawn in enumerate(result.draws):
        counts = schemes.draw_counts(plan, "ordinary", schemes.key_words(4), number, float)
        assert_allclose(
            np.log(drawn), by_definition(weights(np.array(counts[:size])))[0], rtol=1e-7
        )
    assert result.confint() == tuple(result.tidy().loc[0, ["conf_low", "conf_high"]])


@pytest.mark.parametrize(
    ("outcome", "options", "row", "expected"),
    [
        (ps.Survival("dtime", "death"), {"estimand": "att"}, 0, (-0.366165213861, 0.0837326866)),
        (ps.Survival("dyears", "death"), {}, 0, (-0.526424098103, 0.163383371516)),
        (ps.Survival("dtime", "death", 3652), {}, 1, (-0.135817306814, 0.0467128496414)),
        (ps.Survival("dtime", "death", 3652), {}, 4, (280.921030105, 87.1470462109)),
        (ps.Survival("ctime", "cause", 3652, cause=1), {}, 2, (0.543846526099, 0.0814725232451)),
    ],
)
@pytest.mark.slow
def test_figures_of_r_survival(reference_dir, outcome, options, row, expected):
    rows = pd.read_csv(reference_dir / "rotterdam.csv")
    table = ps.estimate(rows, ROTTERDAM, outcome, inference="analytic", **options).tidy()
    assert_allclose(np.array(logged(table))[:, row], expected, rtol=1e-6)


@pytest.mark.slow
def test_pairs_are_clustered_on_their_sets():
    result = ps.estimate(ROWS, MODEL, OUTCOME, method=ps.Pairs(caliper_sd=0.01))
    pairs = result.matches()[["treated", "control"]].to_numpy()
    rows = ROWS.iloc[pairs.ravel()]
    estimates, errors = logged(result.tidy())
    assert_allclose(estimates, by_definition(np.ones(len(rows)), rows))
    steps = 1e-5 * np.repeat(np.eye(len(pairs)), 2, 1)
    moves = [by_definition(1 + h, rows) - by_definition(1 - h, rows) for h in steps]
    factor = len(pairs) / (len(pairs) - 1) * (len(rows) - 1) / (len(rows) - 2)
    assert_allclose(errors, np.linalg.norm(moves, axis=0) / 2e-5 * factor**0.5, rtol=1e-5)


def test_several_arms_share_one_cox_model():
    rows = ROWS.assign(arm=np.where(ROWS.d, 1 + ROWS.index % 2, 0))
    found = ps.contrast(rows, "arm ~ a + b", OUTCOME, reference=0, inference=None)
    t, e, arm, w = rows.t.to_numpy(), rows.e.to_numpy(), rows.arm.to_numpy(), found.weights
    assert_allclose(np.log([found[1].effect, found[2].effect]), brute.cox(t, e > 0, arm, w))
    risks = [brute.incidence(t, e, w * (arm == a), 5) for a in range(3)]
    assert_allclose(found.means().query("term == 'risk'").estimate, risks)
    assert_allclose(found.curves(times=5).survival, 1 - np.array(risks))
    assert_allclose(found[2].curves(times=5).survival, 1 - np.array(risks)[[0, 2]])


def test_a_subgroup_keeps_what_its_follow_up_reaches():
    short = ROWS.index % 2 == 0
    rows = ROWS.assign(s=1 * short, t=ROWS.t.where(~short, ROWS.t.clip(upper=7)))
    rows["e"] *= ~short | (rows.t < 7)
    result = ps.estimate(rows, MODEL, OUTCOME, by="s", inference=None)
    assert "beyond_follow_up" in result.warning_codes
    for level, lost in ((0, []), (1, [4, 5, 6])):
        expected = by_definition(result.weights * (rows.s == level).to_numpy(), rows)
        assert_allclose(logged(result.subgroups[level].tidy())[0], np.delete(expected, lost))


def test_curves_have_the_errors_of_the_table_and_a_wider_band(tmp_path):
    result = ps.estimate(ROWS, MODEL, OUTCOME)
    curves, table = result.curves(), result.tidy().set_index("term")
    at_five = curves[curves.time == 5]
    assert_allclose(1 - at_five.survival, table.estimate[["risk0", "risk1"]])
    assert_allclose(at_five.std_error, table.std_error[["risk0", "risk1"]])
    assert_allclose(1 - at_five.conf_low, table.conf_high[["risk0", "risk1"]])
    assert list(at_five.at_risk) == [sum((ROWS.t >= 5) & (ROWS.d == arm)) for arm in (0, 1)]
    ends = curves[["band_low", "conf_low", "survival", "conf_high", "band_high"]]
    assert (np.diff(ends) >= -1e-12).all()
    # Between one time's quantile and Bonferroni's.
    # The upper end solves Wilson's equation, on the size that the error or the weights give.
    sizes = np.minimum(
        at_five.survival * (1 - at_five.survival) / at_five.std_error**2,
        result.diagnostics().effective_size[["control", "treated"]].to_numpy(),
    )
    upper = at_five.band_high
    quantiles = (upper - at_five.survival) * np.sqrt(sizes / upper / (1 - upper))
    assert quantiles.between(2.3, stats.norm.isf(0.025 / curves.time.nunique())).all()

    texts = [text.get_text() for text in result.plot("survival").texts]
    assert {"No. at risk", "Weighted", str(int(ROWS.d.sum()))} <= set(texts)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Kaplan", "independent of the event", "whole curve"))
    assert json.loads(json.dumps(result.to_dict()))["effect"] == result.effect


def test_default_times():
    def times(rows, **given):
        table = ps.estimate(rows, MODEL, ps.Survival("t", "e", **given), inference=None).tidy()
        return list(table["at"][table.term.str.endswith("difference")].dropna())

    rows = followed()
    late = min(np.sort(own)[int(0.9 * (len(own) - 1))] for _, own in rows.t.groupby(rows.d))
    assert times(rows.assign(t=100 * rows.t)) == [100 * np.floor(late)] * 2
    assert times(rows.assign(t=rows.t.clip(upper=3.65))) == [3.65, 3.65]
    assert times(rows, times=[6, 2]) == [6, 2, 6]
    assert times(rows, horizon=4) == [4, 4]
    # Trimming takes away all who are followed for long.
    far = rows.assign(t=rows.t.clip(upper=2) + 50 * (rows.a.abs() > 1), e=rows.e * (rows.t < 2))
    trimmed = ps.estimate(far, "d ~ a", "Surv(t, e)", trim=(0.35, 0.55), inference=None)
    assert trimmed.tidy()["at"].max() == 2


@pytest.mark.parametrize(
    "outcome",
    [
        "Surv(t, e)",
        " survival::Surv( event = cause > 0, time = `t` )",
        "Surv(stop - start, status.isin([2, 3]))",
        ps.Survival("t", "word"),
        ps.Survival("t", "state", cause="dead"),
        ps.Survival("t", "status", cause=2, censored=1),
        ps.Survival("t", "fate", cause="dead"),
        ps.Survival("t", "code", cause=5, censored=[1, 2]),
    ],
    ids=str,
)
def test_ways_to_write_the_outcome(outcome):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index, "D")
    rows = ROWS.assign(
        start=start,
        stop=start + pd.to_timedelta(ROWS.t, "D"),
        status=1 + ROWS.e,
        word=np.where(ROWS.e, "Yes", "no"),
        state=np.where(ROWS.e, "dead", "Censored"),
        fate=np.where(ROWS.e, "dead", np.where(ROWS.index % 2, "Alive", "Lost to follow-up")),
        code=np.where(ROWS.e, 5, 1 + ROWS.index % 2),
    )
    result = ps.estimate(rows, MODEL, outcome, inference=None)
    assert_allclose(np.log(result.effect), by_definition(weights(np.ones(len(rows))))[0])
    assert getattr(outcome, "cause", None) is None or "competing: none" in result.summary()


def test_the_dot_leaves_out_the_time_and_the_event():
    rows = ROWS[["d", "a", "b", "t", "e"]]
    assert list(ps.estimate(rows, "d ~ .", OUTCOME, inference=None).balance().index) == ["a", "b"]


@pytest.mark.parametrize(
    ("changes", "outcome", "options", "message"),
    [
        ({"t": ROWS.t - 1}, OUTCOME, {}, r"time 't' must not be negative, but data row \d+"),
        ({"t": 0}, OUTCOME, {}, "0 in every row"),
        ({"t": ROWS.t + ROWS.index / 99}, "Surv(e, t)", {}, "time comes first"),
        ({"t": pd.Timestamp("2020")}, OUTCOME, {}, "holds dates"),
        ({"e": ROWS.e + 1}, OUTCOME, {}, 'must be 0 or 1.*"e == 2".*cause='),
        ({"e": 0}, OUTCOME, {}, "No row has an event"),
        (
            {"e": ROWS.e * (ROWS.t < 9)},
            ps.Survival("t", "e", 40),
            {},
            "40 lies beyond the follow-up",
        ),
        ({}, ps.Survival("t", "cause", cause=3), {}, "No row has cause=3"),
        ({}, ps.Survival("t", "cause", cause=0), {}, "counts as censored"),
        ({"c": np.where(ROWS.e, "x", "y")}, ps.Survival("t", "c", cause="x"), {}, "means no event"),
        ({}, OUTCOME, {"method": "aipw"}, "means only.*'ipw'.*'stratify'.*'pairs'"),
        ({}, OUTCOME, {"method": "nearest"}, "means only"),
        ({}, "Surv(t, e) ~ a", {}, "takes no outcome model"),
        ({}, "Surv(a, a, t, e)", {}, "Interval censoring"),
        ({}, "Surv(a, t, e)", {}, "'a' must not be negative"),
        ({}, "Surv(abs(a), t, e)", {}, "must come before the time 't'"),
        ({}, "Surv(t, a > 0)", {}, "among its own covariates"),
    ],
)
def test_bad_input_is_named(changes, outcome, options, message):
    with pytest.raises(ps.JaxpsError, match=message):
        ps.estimate(ROWS.assign(**changes), MODEL, outcome, inference=None, **options)


@pytest.mark.parametrize(
    "options", [{"times": [-1]}, {"times": []}, {"horizon": 0}, {"ties": "exact"}, {"censored": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ps.InputError, match=next(iter(options))):
        ps.Survival("t", "e", **options)


def test_warnings_come_only_when_due():
    def codes(rows, outcome=OUTCOME, **options):
        return ps.estimate(rows, MODEL, outcome, **options).warning_codes

    assert codes(ROWS) == []
    early = ROWS.assign(e=ROWS.e * ((ROWS.d == 0) | (ROWS.t < 1)))
    assert "few_events" in codes(early)
    narrow = ROWS.assign(
        t=np.where(ROWS.d, 4 + ROWS.t / 100, ROWS.t), e=ROWS.e.where(ROWS.d == 0, 1)
    )
    assert "crossing_curves" in codes(narrow, "Surv(t, e)", inference=None)
    coded = ROWS.assign(c=1 + ROWS.e)
    assert codes(coded, ps.Survival("t", "c", cause=2), inference=None) == ["none_censored"]


@pytest.mark.coverage
def test_intervals_and_bands_cover():
    found = outcome_coverage.coverage(1000, 150, median=False)
    assert min(found.values()) > 0.95 - 3 * (0.95 * 0.05 / 150) ** 0.5


def test_missing_times_and_events_are_weighted_for():
    rows = ROWS.assign(t=ROWS.t.mask(ROWS.index % 7 == 0), e=ROWS.e.mask(ROWS.index % 9 == 0))
    seen = rows[["t", "e"]].notna().all(axis=1).to_numpy()
    chance = brute.scores(np.column_stack([np.ones(300), ROWS[["d", "a", "b"]]]), 1 * seen)
    result = ps.estimate(rows, MODEL, OUTCOME, missing_outcome="weight", inference=None)
    assert_allclose(logged(result.tidy())[0], by_definition(weights(np.ones(300)) * seen / chance))


def test_imputed_copies_pool_the_hazard_ratio_on_the_log_scale(tmp_path):
    copies = [ps.estimate(ROWS.assign(b=np.roll(ROWS.b, m)), MODEL, OUTCOME) for m in range(3)]
    estimates, errors = np.moveaxis([logged(one.tidy()) for one in copies], 1, 0)
    variances = (errors**2).mean(0) + estimates.var(0, ddof=1) * 4 / 3
    pooled = ps.pool(copies)
    assert_allclose(logged(pooled.tidy()), [estimates.mean(0), variances**0.5])
    assert pooled.e_value(rare=True).risk_ratio == pooled.effect
    pooled.report(tmp_path / "report.html")
    assert f">{pooled.e_value().estimate:.2f}<" in (tmp_path / "report.html").read_text("utf-8")


def test_rounding_splits_no_ties():
    rows = ROWS.assign(t=ROWS.t / 10, start=(40 + ROWS.index / 10).to_numpy().round(1))
    rows["stop"], rows["single"] = (rows.start + rows.t).round(1), rows.t.astype("float32")
    exact, *others = (
        ps.estimate(rows, MODEL, ps.Survival(time, "e", [0.1, 0.3]), inference=None).tidy().estimate
        for time in ("t", "stop - start", "single")
    )
    assert_allclose(others, [exact, exact], rtol=1e-12)


def test_the_last_row_s_event_leaves_the_risk_uncertain():
    last = ROWS.index == ROWS.t.where(ROWS.d == 1).idxmax()
    rows = ROWS.assign(t=ROWS.t.clip(upper=4) + 5 * last + 9 * (ROWS.d == 0) * (ROWS.t > 4))
    rows["e"] = np.where(last, 1, ROWS.e * (ROWS.t < 4))
    result = ps.estimate(rows, MODEL, ps.Survival("t", "e", 9.5))
    risk = result.tidy().set_index("term").loc["risk1"]
    alive = 1 - brute.incidence(
        rows.t.to_numpy(), rows.e.to_numpy(), result.weights * rows.d.to_numpy(), 4
    )
    # Wilson's lower limit when all of 1 / alive rows have the event.
    assert_allclose([risk.estimate, risk.conf_low], [1, 1 / (1 + 1.959964**2 * alive)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1, 0.01])
def test_draws_of_a_long_sample_keep_their_accuracy(noise):
    """Without noise the covariates decide the times, and an inexact score matters most."""
    rows = followed(n=3000)
    rows["t"] = 5 * np.exp(rows.a / 2 - rows.b / 3) * (rows.t / 5) ** noise
    # Bounds that trim nothing make every refit exact.
    quick, exact = (
        ps.estimate(rows, MODEL, OUTCOME, inference=ps.Bootstrap(128), trim=trim)._record.measures
        for trim in (None, (0, 1))
    )
    for one, other in zip(quick, exact, strict=True):
        gaps = np.abs(one.draws.values - other.draws.values).max(0)
        assert (gaps <= 1e-4 * other.draws.values.std(0)).all()


@pytest.mark.parametrize(
    "options", [{}, {"inference": ps.Bootstrap(20)}, {"cluster": "g"}], ids=str
)
def test_an_arm_without_events_loses_its_hazard_ratio_alone(options, tmp_path):
    rows = ROWS.assign(e=ROWS.e * ROWS.d, g=ROWS.index % 12)
    result = ps.estimate(rows, MODEL, OUTCOME, **options)
    table = result.tidy().set_index("term")
    risk = brute.incidence(rows.t.values, rows.e.values, result.weights * rows.d.values, 5, 1)
    assert_allclose(table.estimate[:4], [np.nan, risk, risk, 0])
    assert table.iloc[0, 1:].isna().all()
    assert table.conf_high["risk0"] > 0
    assert table.std_error["risk1"] > 0
    usual = ps.estimate(rows.assign(e=ROWS.e), MODEL, OUTCOME, **options).warning_codes
    assert (result.warning_codes, result.n_failed_draws) == ([*usual, "no_ratio"], 0)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["effect"] is None
    with pytest.raises(ps.EstimationError, match="no hazard ratio"):
        result.e_value()
    if not options:
        result.report(tmp_path / "report.html")


def test_a_draw_without_an_arms_events_keeps_its_risks():
    first = ROWS.index[(ROWS.e == 1) & (ROWS.d == 0) & (ROWS.t < 5)][0]
    rows = ROWS.assign(e=ROWS.e * ((ROWS.d == 1) | (ROWS.index == first)))
    result = ps.estimate(rows, MODEL, OUTCOME, inference=ps.Bootstrap(20, interval="basic"))
    treated = ps.estimate(ROWS, MODEL, OUTCOME, inference=ps.Bootstrap(20, interval="basic"))
    assert 2 < result.n_failed_draws == np.isnan(result.draws).sum() < 15
    # The treated are the same rows in both, so their risk has all of the same draws.
    one, other = (r.tidy().set_index("term").std_error["risk1"] for r in (result, treated))
    assert_allclose(one, other, rtol=1e-6)


def test_the_other_arms_keep_their_hazard_ratios():
    rows = ROWS.assign(arm=ROWS.d * (1 + ROWS.index % 2)).assign(e=lambda f: f.e * (f.arm < 2))
    found = ps.contrast(rows, "arm ~ a + b", OUTCOME, reference=0)
    weights = found.weights * (rows.arm < 2).values
    expected = brute.cox(rows.t.values, rows.e.values == 1, rows.d.values, weights, "efron")
    assert_allclose([np.log(found[1].effect), found[2].effect], [*expected, np.nan])
    assert found[1].std_error > 0
    assert "Hazard ratio" in found.summary()


def test_pairs_without_a_hazard_ratio_keep_their_errors():
    result = ps.estimate(ROWS.assign(e=ROWS.e * ROWS.d), MODEL, OUTCOME, method="pairs")
    assert "no_standard_error" not in result.warning_codes
    assert result.tidy().std_error[1] > 0
