import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from scipy import optimize, special, stats

import jaxps as ps
from jaxps.inference.draws import schemes
from jaxps.inference.intervals import bootstrap_interval
from jaxps.inference.joint import Family
from tests import doses
from tests.doses import ARMS, MODEL

pytestmark = pytest.mark.filterwarnings("ignore::jaxps.JaxpsWarning")
FRAME = doses.study()
ARRAYS = doses.arrays(FRAME)
ONES, SITES = np.ones(len(FRAME)), FRAME.site.to_numpy()
POPULATIONS = {
    "ate": {},
    "ato": {"estimand": "ato"},
    0: {"estimand": "atc"},
    2: {"estimand": "att", "treated": "low"},
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def contrast(frame=FRAME, outcome="y", **options):
    return ps.contrast(frame, MODEL, outcome, reference="none", **options)


@pytest.mark.parametrize(
    ("method", "population"),
    [("ipw", "ate"), ("aipw", 2), slow("ra", "ato"), slow("ipwra", 0), slow("ipw", "ato")],
)
def test_means_and_clustered_sandwich_follow_their_definitions(method, population):
    choices, w = {"method": method, "population": population}, FRAME.w.to_numpy()
    columns = {"weights": "w", "cluster": "site", "inference": "analytic"}
    found = contrast(FRAME, "y ~ a + b", method=method, **POPULATIONS[population], **columns)
    means, moves = (
        doses.means(*ARRAYS, w, **choices),
        doses.influences(*ARRAYS, w, SITES, **choices),
    )
    assert found.arms == ARMS
    np.testing.assert_allclose(found.means().estimate, means, rtol=1e-8)
    np.testing.assert_allclose(found.covariance(), moves.T @ moves, rtol=1e-6, atol=1e-10)
    assert found["low"].effect == pytest.approx(means[2] - means[0], rel=1e-8)
    assert found["low"].std_error == pytest.approx(np.linalg.norm(moves @ [-1, 0, 1]), rel=1e-6)
    if method != "aipw":
        return
    slopes = np.array([[1, -1, 0], [0, 1, -1]])
    gaps, spread = slopes @ means, slopes @ moves.T @ moves @ slopes.T
    statistic = gaps @ np.linalg.solve(spread, gaps)
    assert found.equality().statistic == pytest.approx(statistic, rel=1e-5)
    assert found.equality().p_value == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-3, abs=0)


def test_nels_agrees_with_weightit(nels):
    frame = nels.assign(arm=np.digitize(nels.faminc8, [9, 11]))
    table = ps.contrast(frame, "arm ~ math8 + catholic", "math12", reference=0).tidy()
    np.testing.assert_allclose(table.estimate, [0.596282188697, 1.37133151111], rtol=1e-8)
    np.testing.assert_allclose(table.std_error, [0.2357112034, 0.2280725214], rtol=1e-6)


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-5, 1e5]))
def test_order_units_and_reference_change_no_mean(seed, scale):
    frame = doses.study(seed)
    changed = frame.sample(frac=1, random_state=seed).assign(a=lambda f: scale * (f.a + 10))
    one, other = contrast(frame), ps.contrast(changed, MODEL, "y", reference="low")
    pd.testing.assert_frame_equal(other.covariance().loc[list(ARMS), list(ARMS)], one.covariance())
    assert other["none"].effect == pytest.approx(-one["low"].effect, rel=1e-8)
    assert other.equality().statistic == pytest.approx(one.equality().statistic, rel=1e-7)


def test_few_clusters_are_left_out_in_turn():
    found, whole = contrast(cluster="site"), doses.means(*ARRAYS, ONES)
    moves = np.array([doses.means(*ARRAYS, 1.0 * (site != SITES)) for site in range(24)]) - whole
    np.testing.assert_allclose(found.covariance(), 23 / 24 * moves.T @ moves, rtol=1e-6)
    statistic, _, freedom, p = found.equality()
    assert 10 < freedom <= 23
    scaled = statistic * (freedom - 1) / (2 * freedom)
    assert p == pytest.approx(stats.f.sf(scaled, 2, freedom - 1), abs=0)


def counts_of(options):
    with jax.enable_x64(True):
        plan = schemes.equal_plan(1.0 * ARRAYS[1].argmax(0), ONES, None, options.stratify, 3)
        plan, words = jax.device_put(plan), schemes.key_words(0)
        draw = jax.vmap(lambda i: schemes.draw_counts(plan, options.scheme, words, i, float))
        return np.asarray(jax.jit(draw)(np.arange(options.draws)))[:, : len(FRAME)]


def test_each_draw_is_the_estimate_under_its_counts():
    options = ps.Bootstrap(20, stratify=True)
    found = contrast(inference=options)
    counts = counts_of(options)
    assert (counts @ ARRAYS[1].T == ARRAYS[1].sum(1)).all()
    means = np.array([doses.means(*ARRAYS, w) for w in counts])
    np.testing.assert_allclose(found.draws, means[:, 1:] - means[:, :1], atol=1e-5)
    np.testing.assert_allclose(found.covariance(), np.cov(means.T), atol=1e-6)


@pytest.mark.slow
def test_bca_uses_the_influences_of_its_own_pair():
    low = contrast(inference=ps.Bootstrap(400))["low"]
    moves = doses.influences(*ARRAYS, ONES, np.arange(len(ONES))) @ [-1, 0, 1]
    skew = (moves**3).sum() / 6 / np.linalg.norm(moves) ** 3
    expected = bootstrap_interval("bca", low.effect, low.draws, 0.95, skew)
    assert low.confint(interval="bca") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"method": "ipw1", "cap": 1.2, "stabilize": True, "cluster": "site"}),
        slow({"method": "ra", "estimand": "att", "outcome_link": "logit"}),
        slow({"method": "ipwra", "estimand": "atc", "weights": "w"}),
        slow({"method": "aipw", "estimand": "ato", "inference": ps.Bootstrap(50)}),
    ],
    ids=lambda options: options.get("method", "ipw"),
)
def test_two_arms_equal_estimate(options):
    frame = FRAME.assign(dose=FRAME.dose.replace("high", "low"))
    ours = contrast(frame, "ill ~ a + b", **options)["low"]
    binary = ps.estimate(frame, MODEL, "ill ~ a + b", treated="low", **options)
    # Draws are fitted in single precision.
    close = 1e-4 if "inference" in options else 1e-8
    pd.testing.assert_frame_equal(ours.tidy(), binary.tidy(), rtol=close, atol=close / 10)
    pd.testing.assert_frame_equal(ours.balance(), binary.balance(), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(ours.weights, binary.weights, rtol=1e-8)


@pytest.mark.coverage
def test_single_and_simultaneous_intervals_cover():
    """With enough samples to know each rate to a third of a point."""
    n, slopes, single, joint = 600, np.array([[-1, 1, 0], [-1, 0, 1]]), [], []
    for seed in range(4000):
        a, b, d, y = doses.draw(np.random.default_rng(seed), n)
        found = ps.contrast({"a": a, "b": b, "dose": d, "y": y}, MODEL, "y", reference=0)
        covariance = slopes @ found.covariance().to_numpy() @ slopes.T
        misses = np.array([found[arm].effect for arm in (1, 2)]) - list(doses.EFFECTS.values())
        needed = 2 * special.ndtr(np.abs(misses) / np.sqrt(np.diag(covariance))) - 1
        single.append(needed < 0.95)
        joint.append(needed.max() < Family(covariance).level(0.95))
    rates = np.append(np.mean(single, 0), np.mean(joint))
    print("coverage of each effect, and of both at once:", rates)
    assert ((rates >= 0.935) & (rates <= 0.965)).all(), rates


def tilted(x, member, goal, w, least=0):
    """The weights least + exp(x'b) that give each arm the goal's totals, by a general solver."""

    def weights(own):
        def gap(coef):
            return x.T @ (w * (own * (least + np.exp(x @ coef)) - goal))

        return own * w * (least + np.exp(x @ optimize.root(gap, np.zeros(3), tol=1e-13).x))

    return np.array([weights(own) for own in member])


@pytest.mark.parametrize(
    ("options", "goal", "least"),
    [
        ({"fit": "entropy"}, ONES, 0),
        ({"fit": "entropy", "estimand": "att", "treated": "low"}, ARRAYS[1][2], 0),
        ({"fit": "tilting"}, ONES, 1),
    ],
    ids=["entropy", "entropy att", "tilting"],
)
def test_balancing_fits_serve_several_arms(options, goal, least):
    x, member, y = ARRAYS

    def means(w):
        weights = tilted(x, member, goal, w, least)
        return weights @ y / weights.sum(1)

    found = contrast(cluster="site", inference="analytic", **options)
    np.testing.assert_allclose(found.means().estimate, means(ONES), rtol=1e-9)
    assert found.balance().smd_after.abs().max() < 1e-9
    steps = [1e-5 * (site == SITES) for site in range(24)]
    moves = np.array([means(1 + h) - means(1 - h) for h in steps]) / 2e-5
    np.testing.assert_allclose(found.covariance(), moves.T @ moves, rtol=1e-5)
    design = ps.weigh(FRAME, MODEL, reference="none", **options)
    np.testing.assert_allclose(
        design.weights, tilted(x, member, goal, ONES, least).sum(0), rtol=1e-8
    )
    inference = ps.Bootstrap(8, stratify=False)
    drawn = np.array([means(w) for w in counts_of(inference)])
    draws = contrast(inference=inference, **options).draws
    np.testing.assert_allclose(draws, drawn[:, 1:] - drawn[:, :1], atol=1e-6)


def test_an_arm_that_cannot_be_balanced_is_named():
    frame = FRAME.assign(b=1 * ((FRAME.b > 0.4) & (FRAME.dose != "low")))
    with pytest.raises(ps.EstimationError, match="the rows of 'low' the mean of 'b' in the whole"):
        contrast(frame, fit="entropy")


def test_matching_weights_use_the_least_chance():
    x, member, y = ARRAYS
    p = doses.chances(x, member, ONES)
    weights = member * p.min(0) / p
    found = contrast(estimand="atm")
    np.testing.assert_allclose(found.weights, weights.sum(0), rtol=1e-8)
    np.testing.assert_allclose(found.means().estimate, weights @ y / weights.sum(1), rtol=1e-8)


def test_subgroups_keep_the_score_of_the_whole():
    (x, member, y), left = ARRAYS, FRAME.a.to_numpy() < 0

    def means(w):
        weights = left * w * member / doses.chances(x, member, w)
        return weights @ y / weights.sum(1)

    found = contrast(
        FRAME.assign(side=np.where(left, "left", "right")), by="side", inference="analytic"
    )
    part = found.subgroups["left"]
    np.testing.assert_allclose(part.means().estimate, means(ONES), rtol=1e-9)
    moves = np.array([means(1 + h) - means(1 - h) for h in 1e-5 * np.eye(len(y))]) / 2e-5
    np.testing.assert_allclose(part.covariance(), moves.T @ moves, rtol=1e-5)
    assert part.n == part.diagnostics().rows.sum() == left.sum()
    assert found["low"].subgroups["left"].effect == part["low"].effect
    assert found.tidy().subgroup.tolist() == ["all"] * 2 + ["left"] * 2 + ["right"] * 2
    assert found.to_dict()["subgroups"]["left"]["n"] == part.n
    assert "Effects for side = left" in found.summary()


@pytest.mark.parametrize("inference", ["analytic", ps.Bootstrap(40, "bayesian")], ids=str)
def test_a_subgroup_short_of_an_arm_says_so(inference):
    high = np.flatnonzero(FRAME.dose == "high")
    part = np.where(FRAME.dose == "high", "most", np.resize(["most", "one", "none"], len(FRAME)))
    part[high[0]] = "one"
    found = contrast(FRAME.assign(part=part), by="part", inference=inference)
    assert list(found.subgroups) == ["most", "one"]
    assert "No effect is given for part = none. The 'high' arm has no rows there." in found.warnings
    one = found.subgroups["one"]
    assert np.isnan(one["high"].std_error)
    assert one.tidy(simultaneous=True).conf_low.notna().tolist() == [False, True]
    assert "cannot be tested" in one.summary()
