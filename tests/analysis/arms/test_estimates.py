import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxps as ps
from jaxps.data.arrays import as_data
from jaxps.estimators.arms import Study
from jaxps.estimators.sample import Data
from jaxps.inference import arms, bootstrap, schemes
from jaxps.inference.intervals import bootstrap_interval
from jaxps.inference.joint import Family
from jaxps.kernels.fitting.design import Design
from jaxps.results.weighing import record_of
from tests.analysis.arms import doses
from tests.analysis.arms.doses import ARMS, MODEL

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


def counts_of(result, options):
    record = record_of(result)
    with jax.enable_x64(True):
        data = as_data(record.problem, [record.estimator], "float64")
        plan, words = schemes.equal_plan(data, options.stratify, 3), bootstrap.key_words(0)
        draw = jax.vmap(lambda i: bootstrap.draw_counts(plan, options.scheme, words, i, float))
        return np.asarray(jax.jit(draw)(np.arange(options.draws)))[:, : len(FRAME)]


def test_each_draw_is_the_estimate_under_its_counts():
    options = ps.Bootstrap(20, stratify=True)
    found = contrast(inference=options)
    counts = counts_of(found["high"], options)
    assert (counts @ ARRAYS[1].T == ARRAYS[1].sum(1)).all()
    means = np.array([doses.means(*ARRAYS, w) for w in counts])
    np.testing.assert_allclose(found.draws, means[:, 1:] - means[:, :1], atol=1e-5)
    np.testing.assert_allclose(found.covariance(), np.cov(means.T), atol=1e-6)


@pytest.mark.slow
def test_bca_uses_the_influences_of_its_own_pair():
    low = contrast(inference=ps.Bootstrap(400))["low"]
    moves = doses.influences(*ARRAYS, ONES, np.arange(len(ONES))) @ [-1, 0, 1]
    skew = (moves**3).sum() / 6 / np.linalg.norm(moves) ** 3
    expected = bootstrap_interval(np, special, "bca", low.effect, low.draws, 0.95, skew)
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


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_single_and_simultaneous_intervals_cover():
    """On arrays, which affords enough samples to know each rate to a quarter of a point."""
    n, slopes, single, joint = 600, np.array([[-1, 1, 0], [-1, 0, 1]]), [], []
    for seed in range(8000):
        a, b, d, y = doses.draw(np.random.default_rng(seed), n)
        x = Design(np.array([np.ones(n), a, b]), np.eye(3))
        data = Data(x, None, 1.0 * d, y, np.ones(n), None, np.int32(0))
        fit = arms.fit(Study.of(ps.Estimator(), data, 3, None), analytic=True)
        covariance = slopes @ fit.covariance @ slopes.T
        misses = slopes @ fit.answer.means - list(doses.EFFECTS.values())
        needed = 2 * special.ndtr(np.abs(misses) / np.sqrt(np.diag(covariance))) - 1
        single.append(needed < 0.95)
        joint.append(needed.max() < Family(covariance).level(0.95))
    rates = np.append(np.mean(single, 0), np.mean(joint))
    print("coverage of each effect, and of both at once:", rates)
    assert ((rates >= 0.935) & (rates <= 0.965)).all(), rates
