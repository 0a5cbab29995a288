import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxps as ps
from jaxps.inference.draws import schemes
from jaxps.results import report
from jaxps.results.objects.interface import record_of
from tests.samples import LALONDE, MODEL, frame

DATA = frame(1).assign(y=lambda f: f.y + f.d, w=0.5 + np.arange(300) % 3, c=np.arange(300) // 2)
DOSES = DATA.assign(d=np.where(DATA.index % 3 == 0, 2, DATA.d))
DRAWS, GAMMAS = ps.Bootstrap(40, seed=7), [2, 1, 1.3, 25]
pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")


def least(y, own, odds, gamma):
    """The least weighted mean, as the linear programme of Charnes and Cooper in (t z, t)."""
    eye, ones = np.eye(len(y)), np.ones((len(y), 1))
    limits = np.block([[eye, -gamma * ones], [-eye, ones / gamma]])
    total = [[*odds, own.sum()]]
    found = optimize.linprog([*(odds * y), own @ y], limits, np.zeros(2 * len(y)), total, [len(y)])
    assert found.success
    return found.fun / len(y)


def programmed(d, y, own, weights, gamma, arms=(0, 1)):
    """The bounds, given what each row counts for itself and its whole weight."""
    d, y, own, weights = (np.asarray(a, float) for a in (d, y, own, weights))
    (low0, high0), (low1, high1) = (
        [sign * least(sign * y[r], own[r], (weights - own)[r], gamma) for sign in (1, -1)]
        for r in ((d == arm) & (weights > 0) for arm in arms)
    )
    return low1 - high0, high1 - low0


def bounds(result, gamma=GAMMAS):
    return result.sensitivity(gamma, inference=None).tidy()[["lower", "upper"]].to_numpy()


def fitted(data=DATA, outcome="y", model=MODEL, **options):
    return ps.estimate(data, model, outcome, **{"inference": None, **options})


def test_bounds_keep_the_weights_for_missing_outcomes():
    seen = np.arange(300) % 4 > DATA.d
    found = fitted(DATA.assign(y=DATA.y.where(seen)), estimand="att", missing_outcome="weight")
    expected = programmed(DATA.d, DATA.y, found.weights * DATA.d, found.weights, 2)
    assert_allclose(bounds(found, [2])[0], expected, rtol=1e-7)


@pytest.fixture(scope="module")
def result():
    return fitted(inference=DRAWS)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {}),
        ("y", {"estimand": "att", "weights": "w", "cap": 0.8}),
        ("binary", {}),
        ("tied", {"weights": "w", "trim": (0.2, 0.8)}),
        pytest.param("binary", {"estimand": "atc", "link": "probit"}, marks=pytest.mark.slow),
        pytest.param("y", {"shrink": 0.2, "cap": 1.5, "stabilize": True}, marks=pytest.mark.slow),
        pytest.param("y", {"score": "p"}, marks=pytest.mark.slow),
    ],
)
def test_bounds_solve_the_linear_programme(outcome, options):
    data = DATA.assign(binary=1 * (DATA.y > 2), tied=DATA.y.round(), p=special.expit(DATA.a))
    result, d = fitted(data, outcome, **options), data.d
    rows = data.w if "weights" in options else 1.0
    p, estimand = result.scores, options.get("estimand", "ate")
    low, high = options.get("trim", (0, 1))
    rows = rows * ((low <= p) & (p <= high))
    own, tilt = {"ate": (1, 1), "att": (d, p), "atc": (1 - d, 1 - p)}[estimand]
    share = np.where(d, d.mean(), 1 - d.mean()) if "stabilize" in options else 1
    weights = np.minimum(tilt / np.where(d, p, 1 - p), options.get("cap", np.inf) / share)
    own = np.minimum(own, weights)
    expected = [programmed(d, data[outcome], rows * own, rows * weights, g) for g in GAMMAS]
    assert_allclose(bounds(result), expected, atol=1e-8)
    assert_allclose(bounds(result, 1), result.effect)


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "estimand"), [("entropy", "att"), ("tilting", "ate")])
def test_other_fits_shift_their_own_weights(fit, estimand):
    result = fitted(fit=fit, estimand=estimand)
    own = {"ate": np.ones(300), "att": DATA.d}[estimand]
    expected = [programmed(DATA.d, DATA.y, own, result.weights, gamma) for gamma in GAMMAS]
    assert_allclose(bounds(result), expected, atol=1e-8)


@pytest.mark.slow
def test_lalonde_agrees_with_bootsens(lalonde):
    result = fitted(lalonde, "re78", f"treat ~ {LALONDE}", estimand="att")
    expected = [[-929.047995044, 3146.36903239], [-2724.08037377, 4150.23830357]]
    assert_allclose(bounds(result, [1.5, 2]), expected, rtol=1e-6)


def test_a_boundless_confounder_leaves_the_range_of_the_outcomes():
    treated, controls = DATA.y[DATA.d == 1], DATA.y[DATA.d == 0]
    expected = treated.mean() - controls.max(), treated.mean() - controls.min()
    assert_allclose(bounds(fitted(estimand="att"), 1e300)[0], expected)


@pytest.mark.slow
def test_intervals_are_percentiles_of_draws_that_refit_the_score(result):
    drawn = []
    with jax.enable_x64(True):
        plan = schemes.equal_plan(DATA.d.to_numpy(), np.ones(300), None, False)
        counts = jax.vmap(
            lambda i: schemes.draw_counts(plan, "ordinary", schemes.key_words(7), i, float)
        )
        every = np.asarray(jax.jit(counts)(np.arange(40, dtype=np.int32)), int)
    for taken in every:
        rows = DATA.loc[DATA.index.repeat(taken)]
        p = ps.weigh(rows, MODEL).scores
        weights = 1 / np.where(rows.d, p, 1 - p)
        drawn.append(programmed(rows.d, rows.y, np.ones(300), weights, 2))
    lower, upper = np.transpose(drawn)
    table = result.sensitivity(GAMMAS).tidy(0.8)
    assert table.columns.tolist() == ["gamma", "lower", "upper", "conf_low", "conf_high"]
    assert table.gamma.tolist() == GAMMAS
    assert_allclose(table.iloc[0, 3:], [np.quantile(lower, 0.1), np.quantile(upper, 0.9)], 1e-7)


def assert_shares_the_draws(result):
    row = result.sensitivity(1).tidy().iloc[0]
    expected = result.effect, result.effect, *result.confint(interval="percentile")
    assert_allclose(row[1:], expected, atol=1e-4 * result.std_error)


def test_without_confounding_the_draws_are_the_results_own(result):
    assert_shares_the_draws(result)
    assert_shares_the_draws(fitted(inference=ps.Bootstrap(30, seed=2**40, stratify=True)))
    borrowed = fitted().sensitivity(2, inference=DRAWS).tidy()
    pd.testing.assert_frame_equal(borrowed, result.sensitivity(2).tidy())
    assert fitted().sensitivity(2).to_dict()["draws"] == 1000


@pytest.mark.slow
def test_clusters_subgroups_and_bayesian_draws():
    data, draws = DATA.assign(group=DATA.b > 0), ps.Bootstrap(40, "bayesian")
    whole = fitted(data, cluster="c", by="group", inference=draws)
    part, inside = whole.subgroups[True], data.group
    assert_shares_the_draws(whole)
    assert_shares_the_draws(part)
    weights = inside / np.where(data.d, whole.scores, 1 - whole.scores)
    assert_allclose(bounds(part, 2)[0], programmed(data.d, data.y, inside, weights, 2), atol=1e-8)


@pytest.mark.slow
def test_a_contrast_of_three_arms():
    draws = ps.Bootstrap(40, stratify=True)
    every = ps.contrast(DOSES, MODEL, "y", reference=0, estimand="att", treated=1, inference=draws)
    assert_shares_the_draws(every[2])
    chances, d = every.scores.to_numpy(), DOSES.d.to_numpy(int)
    weights = chances[:, 1] / chances[np.arange(300), d]
    for arm in (1, 2):
        expected = programmed(d, DOSES.y, d == 1, weights, 2, (0, arm))
        assert_allclose(bounds(every[arm], 2)[0], expected, atol=1e-8)
    found = [one.sensitivity(2, inference=None) for one in every.values()]
    whole = report.whole(record_of(every), 0.95, found)
    assert [chart.name for chart in whole.charts[-2:]] == ["sensitivity1", "sensitivity2"]
    assert whole.confounding[0].tables[0].columns[0].cells == ["d = 1", "d = 2"]


@pytest.mark.parametrize(
    ("outcome", "draws"),
    [("y", 40), ("I(-y - 3 * d)", 400), ("I(y + 3 * d)", 40), ("I(y > 2)", 40)],
)
def test_the_interval_reaches_zero_at_the_tipping_point(outcome, draws):
    result = fitted(outcome=outcome, inference=ps.Bootstrap(draws, seed=7))
    found, end = result.sensitivity(1.01, level=0.9), int(result.effect < 0)
    assert 1.01 < found.tipping_point < found.bounds_tipping_point < np.inf
    for gamma, column in ((found.tipping_point, 3), (found.bounds_tipping_point, 1)):
        around = result.sensitivity([gamma * 0.9999, gamma * 1.0001], level=0.9).tidy()
        before, after = around.iloc[:, column + end] * np.sign(result.effect)
        assert before > 0 > after


def test_effects_that_tip_at_once_or_never(result):
    null = fitted(outcome=f"I(y - {result.effect} * d)", inference=DRAWS).sensitivity(2)
    assert null.tipping_point == 1
    assert "holds zero even without" in null.summary()
    apart = fitted(outcome="I(y + 100 * d)", inference=DRAWS).sensitivity(2)
    assert apart.tipping_point == np.inf
    assert json.loads(json.dumps(apart.to_dict(), allow_nan=False))["tipping_point"] == "inf"
    assert result.sensitivity(2, inference=None).tipping_point is None


@settings(max_examples=5)
@given(st.integers(0, 2**16), st.floats(1e-3, 1e3), st.floats(1, 50))
def test_order_units_and_repeated_rows_change_nothing(seed, scale, gamma):
    rng = np.random.default_rng(seed)
    data = DATA.assign(y=DATA.y.round(), n=rng.multinomial(300, np.full(300, 1 / 300)))
    rows = data.loc[rng.permutation(data.index.repeat(data.n))]
    moved = rows.assign(a=scale * rows.a - 7, y=scale * (rows.y + 1e6))
    expected = bounds(fitted(data, weights="n"), gamma)
    assert_allclose(bounds(fitted(moved), gamma) / scale, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 0.5}, "for 0.5, give 2"),
        *[
            ({"gamma": bad}, "finite numbers")
            for bad in (np.nan, np.inf, -1, "2", None, [[2]], True)
        ],
        ({"gamma": []}, "empty"),
        ({"level": 2}, "between 0 and 1"),
        ({"inference": "analytic"}, "come from draws"),
        ({"inference": ps.Bootstrap(scheme="generalized")}, "wls"),
    ],
)
def test_bad_arguments(result, options, message):
    with pytest.raises(ps.InputError, match=message):
        result.sensitivity(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ipw1"}, "method='ipw'"),
        ({"estimand": "ato"}, "'ate', 'att' or 'atc'"),
        ({"cap": 1}, "a cap above 1"),
        pytest.param({"fit": "entropy"}, "weight below 1.*fit='tilting'", marks=pytest.mark.slow),
    ],
)
def test_what_has_no_bounds_says_what_to_use(options, message):
    with pytest.raises(ps.InputError, match=message):
        fitted(**options).sensitivity(2, inference=None)


def test_doubts_are_issued_and_kept(result):
    assert result.sensitivity(2).warnings == []
    for doubtful, code in [
        (fitted(DATA.assign(c=DATA.index % 8), cluster="c"), "few_clusters"),
        (fitted(outcome="I(y > 4)"), "few_events"),
        (
            fitted(DATA.assign(d=DATA.index == np.hypot(DATA.a, DATA.b).argmin())),
            "no_standard_error",
        ),
    ]:
        with pytest.warns(ps.JaxpsWarning):
            found = doubtful.sensitivity(2, inference=DRAWS)
        assert found.warning_codes == [code]
        assert ("conf_low" in found.tidy()) == (code != "no_standard_error")


@pytest.mark.slow
def test_failed_draws_are_counted():
    few = pd.concat([DATA[DATA.d == 0], DATA[DATA.d == 1][:2]])
    result = fitted(few, inference=DRAWS)
    found = result.sensitivity(2)
    assert found.n_failed_draws == result.n_failed_draws > 0
    assert f"{found.n_failed_draws} of 40" in found.warnings[0]
    assert_shares_the_draws(result)


def test_the_plot_and_the_report(result, tmp_path):
    found = result.sensitivity(1.1)
    ax = found.plot()
    assert ax.get_xlim()[1] > found.tipping_point > 1.1
    curves = [np.interp(1.1, *line.get_data()) for line in ax.lines[1:5]]
    assert_allclose(curves, found.tidy().iloc[0, 1:])
    plt.close(ax.figure)

    result.report(tmp_path / "report.html", sensitivity=found)
    page = (tmp_path / "report.html").read_text("utf-8")
    tipping = f"reaches zero at gamma = {found.tipping_point:.2f}"
    for words in (tipping, "The sensitivity plot", "Zhao et al., 2019", "RR = exp(0.91 d)"):
        assert words in page
    with pytest.raises(ps.InputError, match="same result"):
        fitted().report(tmp_path / "other.html", sensitivity=found)


@pytest.mark.coverage
def test_the_interval_covers_under_a_confounder_of_the_stated_strength():
    """The confounder doubles or halves the odds, and nearly decides the outcome. No effect."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        a, b, noise = rng.normal(size=(3, 300))
        d = rng.random(300) < special.expit(0.5 * a)
        # These chances make the odds of treatment, given the confounder, 2 or 1/2 times as high.
        hidden = rng.random(300) < np.where(d, 2 / 3, 1 / 3)
        data = pd.DataFrame({"d": d, "a": a, "b": b, "y": hidden + 0.1 * (a + noise)})
        table = fitted(data).sensitivity([1, 2], inference=ps.Bootstrap(200)).tidy()
        covered.append((table.conf_low <= 0) & (table.conf_high >= 0))
    ignoring, allowing = np.mean(covered, 0)
    assert ignoring < 0.1
    assert allowing >= 0.95
